"""What a track's smoother takes and gives. It is flat, to keep a step free of objects."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from dbs_core._arrays import Floats

READING_WIDTH = 6
"""A reading is six floats: the sensor's index; its time less the step's, in seconds; the
deviation of its error, or NaN for the sensor's own; and three values, NaN where unused. The
second value of a time difference may be the index of its reference, and that of a bearing its
elevation. A signal strength may be followed by its receiver's x and y; if it is NaN, the receiver
is not silent but has nothing to say. A fix whose first value is
NaN gives the tag's vx and vy."""


class Status(IntEnum):
    """How far an estimate can be trusted."""

    INITIALISING = 0
    TRACKING = 1
    AMBIGUOUS = 2
    DIVERGED = 3


STATUS, INNOVATION, EFFECTIVE_SHARE, DISAGREEMENT, ESTIMATE = range(5)
"""Columns of a result. From `ESTIMATE` on come x, y, vx, vy, cov_xx, cov_xy, cov_yy and, in three
dimensions, z, vz, cov_xz, cov_yz, cov_zz. A user's model has its mean, then its covariance."""


OUTSIDE = -1
"""In place of a zone's index: in none of them."""


class Mode(NamedTuple):
    """One Gaussian of a posterior, in the plane of a floor."""

    weight: float
    floor: int
    x: float
    y: float
    cov_xx: float
    cov_xy: float
    cov_yy: float


class Placed(list[float]):
    """A result on a site with floors or zones.

    A tracker that knows the site's zones gives the probability of each likely one by its index, and
    of `OUTSIDE`. Any other gives the posterior's `modes`.
    """

    floor: int = 0
    modes: Sequence[Mode] = ()
    zones: dict[int, float] | None = None


class Tracker(Protocol):
    """One track's window of steps, oldest first.

    Results depend on the seed and the steps alone, not on when passes ran or what was taken back.
    """

    def __len__(self) -> int: ...

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, which comes after the last, and give its result.

        `readings` holds them end to end. A user's model takes its measurement vector instead.
        """

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps. Even with all of them gone, the filter carries on."""

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps, at most all that are held."""

    def dump(self, *, brief: bool = False) -> bytes:
        """Everything that `load` needs to carry on with the same numbers.

        If `brief`, steps that are cheap to run again may be left out. `len` tells after `load`.
        """

    def load(self, state: bytes) -> None:
        """Take over the steps of a tracker that had the same model, settings and seed."""


class WildReading(NamedTuple):
    """A reading that hindsight did not believe. `step` counts from the oldest that is held.

    `delay` is its stamp less the step's time.
    """

    step: int
    sensor: int
    delay: float


class Hindsight(NamedTuple):
    """What a backward pass found."""

    results: list[list[float]]
    wild: list[WildReading]


class ContinuousTracker(Tracker, Protocol):
    """A tracker that also knows the time between its steps. A moment is a fractional index."""

    batch: int
    """The most steps to ask for in one backward pass."""

    def look_back(self, count: int, moments: Sequence[float] | None = None) -> Hindsight:
        """As `smooth`, but with results at rising `moments` if given, and the wild readings."""

    def forecast(self, moments: Sequence[float]) -> list[list[float]]:
        """The filtered results at moments in or after the newest step."""


class Renumbered(Protocol):
    """A tracker that can follow a change of the site's sensors."""

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, give each sensor of the dump its new index, or -1 if it is gone."""


class TrackerFactory(Protocol):
    """Makes the trackers of one site. They share scratch memory, so use them from one thread."""

    sensor_health: Floats
    """A row for each sensor: readings used, and recent means of the residual and of the share of
    outliers. The residual includes the drift, so a biased sensor shows."""

    def create(self, seed: int) -> Tracker:
        """A tracker with no steps. `seed` lies in [0, 2**63)."""

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
