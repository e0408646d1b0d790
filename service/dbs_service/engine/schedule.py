"""How long everything takes, as the config has it."""

import math

from dbs_service.config import Config, resolve
from dbs_service.engine.grid import Grid

_CLOSE_MARGIN = 0.1
_LASTING_SECONDS = 2.0
_IDLE_SECONDS = 60.0
_RADIO_IDLE_SECONDS = 150.0  # Gateways scan about once a minute, and can miss a tag.
_OUTDOOR_IDLE_SECONDS = 600.0
_PAUSE_SECONDS = 900.0
_SECOND_FIX_SECONDS = 4 * 3600.0
_LONGEST_SECONDS = 2 * 86400.0
_LONGEST_MODEL_GAP = 10_000
_MISSED_REPORTS = 4
_MISSED_SPARSE_REPORTS = 30  # A phone or a collar that rests reports far less often.
_FAR_REPORTS = 30


class Schedule:
    """Spans of the readings' time, in steps, and waits on the wall clock, in seconds.

    Only spans decide numbers. Each wait outlasts the span that has the same effect, so when it
    runs out in real time it does early what the next reading would have done anyway.
    """

    def __init__(self, config: Config, lag: float | None) -> None:
        step, usual_lag, period = resolve.timing(config)
        lag = usual_lag if lag is None else lag
        tracks = config.tracks
        self.grid = grid = Grid(step)

        self.lag = grid.steps(lag)
        self.lag_readings = config.smoother.lag_readings
        self.period = max(1, round(min(period / step, 2.0**62)))
        self.clock_jump = grid.steps(tracks.clock_jump)
        self.lateness = self.lag if math.isfinite(lag) else self.clock_jump
        self.lasting = grid.steps(_LASTING_SECONDS)
        self.reach = max(self.lateness, self.lasting, 2)
        self.longest = max(grid.steps(_LONGEST_SECONDS), 10)

        self._fixed_idle = None if tracks.idle is None else grid.steps(tracks.idle)
        is_radio = {sensor.kind for sensor in config.sensors.values()} == {"rssi"}
        least_idle = grid.steps(_RADIO_IDLE_SECONDS if is_radio else _IDLE_SECONDS)
        self._idle = max(least_idle, 10, 2 * self.lag if math.isfinite(lag) else 0)
        # A user's model is run through every step of a gap.
        self._longest_idle = self.longest if config.model is None else _LONGEST_MODEL_GAP
        self._whole_idle = 0 if math.isfinite(lag) else self._longest_idle

        self._grace = tracks.grace
        self.close_wait = step + _CLOSE_MARGIN
        self.tail_wait = self.wait(self.lag)
        self.clock_wait = self.wait(self.lateness)

    def wait(self, span: int) -> float:
        """The silence after which the next reading must lie more than `span` steps on."""
        return max((span + 1) * self.grid.step + self._grace, self.close_wait)

    def idle(self, rhythm: float, outdoors: bool) -> int:
        """The longest gap that a track outlives. `rhythm` is 0 until it has a second step."""
        if self._fixed_idle is not None:
            return self._fixed_idle
        idle = self._idle
        missed = _MISSED_REPORTS
        if outdoors or self.lag_readings:
            seconds = _OUTDOOR_IDLE_SECONDS if rhythm else _SECOND_FIX_SECONDS
            idle = max(idle, self.grid.steps(seconds), self._whole_idle)
        if self.lag_readings:
            missed = _MISSED_SPARSE_REPORTS
        return max(idle, min(int(missed * rhythm), self._longest_idle))

    def far(self, rhythm: float) -> float:
        """The distance beyond which two stamps of a track seem to come from different clocks."""
        return max(self.clock_jump, self.reach, _FAR_REPORTS * rhythm)

    def pause(self, rhythm: float, outdoors: bool) -> float:
        """The longest gap that a lone reading is believed across, with nothing to bear it out."""
        seconds = _SECOND_FIX_SECONDS if outdoors else _PAUSE_SECONDS
        return max(self.far(rhythm), self.grid.steps(seconds), self.idle(rhythm, outdoors))
