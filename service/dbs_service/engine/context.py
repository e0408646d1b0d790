"""What all the tracks of one engine share."""

from functools import partial
from hashlib import blake2b
from typing import TYPE_CHECKING

from dbs_core.errors import ModelError
from dbs_core.tracking.interface import TrackerFactory
from dbs_service.config import Config, resolve
from dbs_service.engine.between import Between
from dbs_service.engine.estimates import (
    STATUSES,
    Describe,
    floor_estimate,
    position_estimate,
    state_estimate,
)
from dbs_service.engine.intake import Inlet, Intake, SensorIntake, VectorIntake
from dbs_service.engine.observer import ENDINGS, OUTCOMES, Observer, Outcome
from dbs_service.engine.schedule import Schedule
from dbs_service.errors import UserError
from dbs_service.geodesy import Frame
from dbs_service.messages import Event, Output
from dbs_service.user_model import load_model

if TYPE_CHECKING:
    from dbs_service.engine.zones import Zones


class Context:
    """The site's rules and trackers, the counts, and the outputs of the call under way."""

    def __init__(
        self,
        config: Config,
        lag: float | None,
        observer: Observer | None,
        between: Between | None = None,
    ) -> None:
        self.between = between
        self.schedule = Schedule(config, lag)
        self.grid = self.schedule.grid
        self.observer = observer or Observer()
        self.readings_per_step = config.limits.readings_per_step
        self._seed = config.smoother.seed

        self.trackers: TrackerFactory
        self.intake: Intake
        self.describe: Describe
        self.inlets: dict[str, Inlet] = {}
        self.frame: Frame | None = None
        self.floors = resolve.floors(config)
        self.zones: Zones | None = None
        try:
            if config.model is None:
                self._set_up_site(config)
            else:
                self._set_up_model(config, config.model.factory)
        except ModelError as error:
            raise UserError(f"the config gives no usable smoother: {error}") from error
        self.takes_fixes = config.model is None and resolve.takes_degrees(config)
        self.sensor_names = list(self.inlets)
        self.lacks_origin = self.takes_fixes and self.frame is None

        self.outputs: list[Output] = []
        self.readings = dict.fromkeys(OUTCOMES, 0)
        self.impossible = dict.fromkeys(self.inlets, 0)
        self.steps = 0
        self.smoothed = 0
        self.events = dict.fromkeys(("started", "diverged", "recovered", "ended"), 0)
        if self.zones is not None:
            self.events |= {"entered": 0, "left": 0}
        self.endings = dict.fromkeys(ENDINGS, 0)
        self.statuses: dict[str, int] = dict.fromkeys(STATUSES.values(), 0)

    def _set_up_site(self, config: Config) -> None:
        from dbs_core.diagnosis.trackers import WatchedTrackers
        from dbs_core.tracking.trackers import site_trackers

        site = resolve.site(config)
        trackers = site_trackers(site, resolve.settings(config), self.grid.step)
        self.intake = intake = SensorIntake(config, site.sensors)
        self.inlets = intake.inlets
        axes = [inlet.zero for inlet in self.inlets.values()]
        self.trackers = WatchedTrackers(trackers, site, self.grid.step, axes)
        self.describe = partial(floor_estimate, self.floors) if self.floors else position_estimate
        if site.has_zones:
            from dbs_service.engine.zones import Zones

            self.zones = Zones(config, site)
        self.frame = config.site.frame

    def _set_up_model(self, config: Config, factory: str) -> None:
        from dbs_core.tracking.trackers import ModelTrackers

        model, prior = load_model(factory)
        self.trackers = ModelTrackers(model, prior, resolve.settings(config))
        self.intake = VectorIntake(model.measurement_size, list(model.periodic))
        self.describe = state_estimate

    def seed(self, track: str) -> int:
        """A track's seed, in [0, 2**63): the same in every process and on every machine."""
        key = f"{self._seed}/{track}".encode(errors="surrogatepass")
        return int.from_bytes(blake2b(key, digest_size=8).digest()) >> 1

    def refuse(self, track: str, sensor: str, outcome: Outcome, advice: str) -> None:
        """Count and report a reading that is left out."""
        self.readings[outcome] += 1
        if outcome == "impossible" and sensor in self.impossible:
            self.impossible[sensor] += 1
        self.observer.refused(track, sensor, outcome, advice)

    def announce(self, *events: Event) -> None:
        """Count events and put them out."""
        for event in events:
            self.events[event.event] = self.events.get(event.event, 0) + 1
        self.outputs += events

    def split_rows(self, rows: bytes) -> list[bytes]:
        """A step's joined rows, one for each reading."""
        return self.intake.split(rows)

    def take_outputs(self) -> list[Output]:
        """The outputs since the last call."""
        outputs, self.outputs = self.outputs, []
        return outputs
