"""The choice of smoother.

Four smoothers differ along two axes. The Gaussian filter covers the whole state (`dbsa`, `sdbsa`)
or is disjoint from the particles (`ddbsa`, `sddbsa`). The backward pass samples trajectories
(`dbsa`, `ddbsa`) or gives marginals in one sweep (`sdbsa`, `sddbsa`). Use the default, `sdbsa`
with the `extrinsic` exchange, unless you need whole trajectories.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from dbs_core.errors import ModelError

Method = Literal["dbsa", "sdbsa", "ddbsa", "sddbsa"]
Exchange = Literal["extrinsic", "paper"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to filter and smooth. `particles=0` leaves the Gaussian filter to work alone."""

    method: Method = "sdbsa"
    exchange: Exchange = "extrinsic"
    particles: int = 256
    iterations: int = 1
    trajectories: int = 100
    reuse_weights: bool = True

    def __post_init__(self) -> None:
        for name, choices in (("method", get_args(Method)), ("exchange", get_args(Exchange))):
            if getattr(self, name) not in choices:
                raise ModelError(
                    f"{name} is {getattr(self, name)!r}; choose one of {', '.join(choices)}"
                )
        can_stand_alone = self.exchange == "extrinsic" and not self.disjoint
        least = {"particles": 0 if can_stand_alone else 2, "iterations": 1, "trajectories": 1}
        for name, floor in least.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < floor:
                raise ModelError(f"{name} is {value!r}; give a whole number of at least {floor}")

    def unused_options(self, *, marginals_only: bool = False) -> list[str]:
        """A sentence for each option that is not at its default, yet does nothing with the rest.

        `marginals_only` says that no trajectories are read, as in the service.
        """
        default, notes = Settings(), []
        if self.trajectories != default.trajectories:
            unused = f"trajectories = {self.trajectories} does nothing"
            if not self.sampling:
                notes.append(f"{unused} with method {self.method}; only dbsa and ddbsa draw them")
            elif marginals_only and self.exchange == "extrinsic":
                notes.append(f"{unused} here; the extrinsic exchange's estimates need none")
        if not self.reuse_weights and self.exchange == "extrinsic":
            notes.append(
                "reuse_weights does nothing with the extrinsic exchange, which weighs again "
                "wherever that matters"
            )
        return notes

    @property
    def disjoint(self) -> bool:
        """Whether the particles alone estimate x_N."""
        return self.method in ("ddbsa", "sddbsa")

    @property
    def sampling(self) -> bool:
        """Whether the backward pass draws trajectories."""
        return self.method in ("dbsa", "ddbsa")
