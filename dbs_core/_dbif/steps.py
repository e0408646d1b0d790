"""What the forward pass keeps for the backward one. Nothing here is changed once it is made."""

from typing import NamedTuple

from dbs_core._arrays import Floats, Ints
from dbs_core._dbif.mixture import Mixture


class Stage(NamedTuple):
    """One time update or measurement update: a mixture was split, updated and merged again."""

    parents: Ints  # (K,): the component of the mixture before, of which each is a part
    priors: Floats  # (K, D + 1, D): each before the update
    weights: Floats  # (K,), after it
    gaussians: Floats  # (K, D + 1, D), after it
    links: Floats  # (K, 2 D + 1, D) for a time update, else (K, 0, D)
    nonlinearity: Floats  # (K,)
    clusters: Ints  # (K,): the component of `merged` that each went into
    merged: Mixture


class Step(NamedTuple):
    """The first step has no time update, and one with nothing measured has no other."""

    k: int
    values: Floats  # (P,)
    time_update: Stage | None
    measurement_update: Stage | None
    filtered: Mixture
