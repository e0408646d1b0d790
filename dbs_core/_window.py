"""What every exchange offers: a forward step, and a backward pass over the steps held."""

from typing import NamedTuple, Protocol

from dbs_core._arrays import Floats


class Filtered(NamedTuple):
    """One step's filtered estimate and the health of the filters that made it."""

    mean: Floats
    covariance: Floats
    innovation: float
    """Normalised innovation squared for each measured value: near 1 when the model is right."""
    effective_share: float
    """Effective sample size as a share of the particles drawn."""
    disagreement: float
    """Squared Mahalanobis distance between the two filters' means of x_N, for each dimension."""


class Smoothed(NamedTuple):
    """Smoothed estimates of consecutive steps."""

    means: Floats
    covariances: Floats
    trajectories: Floats | None


class Window(Protocol):
    """The steps that a smoother holds, oldest first. States are ordered [x_L, x_N].

    Random numbers depend on the seed and the step's number alone, so a step that is taken back
    and run again gives the same result.
    """

    def __len__(self) -> int: ...

    def step(self, k: int, measurement: Floats) -> Filtered:
        """Move on to step `k` and use its measurement, in which NaN marks a missing value."""

    def smooth(self, count: int) -> Smoothed:
        """Run a backward pass from the newest step, and give the oldest `count` steps."""

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps. Even with all of them gone, the filter carries on."""

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps, at most all that are held."""

    def dump(self) -> bytes:
        """Everything that `load` needs to carry on with the same numbers."""

    def load(self, state: bytes) -> None:
        """Take over the steps of a window that had the same model and settings."""
