"""What the engine tells about its work: plain counts, and hooks for histograms and logs."""

from typing import Literal, NamedTuple, get_args

Outcome = Literal[
    "accepted",
    "duplicate",
    "late",
    "bad_time",
    "unknown_sensor",
    "impossible",
    "step_full",
    "too_many_tracks",
]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)

Ending = Literal["idle", "clock_jump", "evicted", "error", "finished"]
ENDINGS: tuple[Ending, ...] = get_args(Ending)

Suspicion = Literal[
    "stuck", "swapped", "unit", "mirrored", "misplaced", "inconsistent", "impossible", "velocity"
]
SUSPICIONS: tuple[Suspicion, ...] = get_args(Suspicion)


class SensorHealth(NamedTuple):
    """One sensor of late. `bias` and `noise` are in its own unit, and `silence` in seconds.

    `fault` is the `Suspicion` that it is under, if any. `interval` is its usual time between
    readings, or 0 while that is unknown.
    """

    readings: int
    bias: float
    noise: float
    outlier_share: float
    silence: float
    fault: str = ""
    interval: float = 0.0


class Statistics(NamedTuple):
    """Counts since the engine was made, but for `tracks` and `sensors`, which are of the moment."""

    readings: dict[Outcome, int]
    steps: int
    smoothed: int
    events: dict[str, int]
    endings: dict[Ending, int]
    tracks: dict[str, int]
    sensors: dict[str, SensorHealth]


class Observer:
    """Hooks that run inside the engine's calls. Override those you need, and keep them cheap."""

    def step(self, innovation: float, effective_share: float, disagreement: float) -> None:
        """A step closed with these signs of health. A step that is run again is not reported."""

    def backward_pass(self, seconds: float) -> None:
        """A backward pass took this long."""

    def refused(self, track: str, sensor: str, outcome: Outcome, advice: str) -> None:
        """A reading was left out. The two names are the sender's text; `advice` is safe to log."""

    def wild(self, track: str, t: float, sensor: str) -> None:
        """Hindsight did not believe this reading. `sensor` is its name in the config."""

    def suspected(self, track: str, finding: str) -> None:
        """A track's readings show a fault. `finding` names the sensors, and is safe to log."""

    def failed(self, track: str, error: Exception) -> None:
        """A track's model or arithmetic failed, and the track starts anew."""
