"""What every exchange offers: a forward step, and a backward pass over the steps held."""

from typing import Generic, NamedTuple, Protocol, TypeVar

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError

Step = TypeVar("Step")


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

    log_likelihood: float
    """Of the measurement last given to `step`, given all before it."""

    def __len__(self) -> int: ...

    def step(self, k: int, measurement: Floats) -> Filtered:
        """Move on to step `k` and use its measurement, in which NaN marks a missing value."""

    def smooth(self, count: int) -> Smoothed:
        """Run a backward pass from the newest step, and give the oldest `count` steps."""

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps. Even with all of them gone, the filter carries on."""

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps, at most all that are held."""

    def dump(self, *, brief: bool = False) -> bytes:
        """Everything that `load` needs to carry on with the same numbers.

        If `brief`, the steps held are left out, as if they had been taken back.
        """

    def load(self, state: bytes) -> None:
        """Take over the steps of a window that had the same model and settings."""


class HeldSteps(Generic[Step]):
    """Forward steps, oldest first, and the one before them from which the filter can go on."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._forgotten = 0

    def __len__(self) -> int:
        return len(self._steps) - self._forgotten

    @property
    def newest(self) -> Step | None:
        """The step that the next one follows."""
        return self._steps[-1] if self._steps else None

    def forget(self, count: int) -> None:
        if self._checked(count):
            del self._steps[: self._forgotten + count - 1]
            self._forgotten = 1

    def rewind(self, count: int) -> None:
        del self._steps[len(self._steps) - self._checked(count) :]

    def _held_steps(self) -> list[Step]:
        return self._steps[self._forgotten :]

    def _saved_steps(self, brief: bool) -> list[Step]:
        return self._steps[: self._forgotten] if brief else self._steps

    def _checked(self, count: int) -> int:
        if not 0 <= count <= len(self):
            raise ModelError(f"asked for {count} steps, but the window holds {len(self)}")
        return count
