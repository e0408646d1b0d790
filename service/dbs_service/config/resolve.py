"""From what a config says, or leaves out, to the numbers that the trackers use."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from dbs_core.settings import Settings
from dbs_core.tracking.site import (
    AMONG_RECEIVERS,
    INDOORS,
    OUTDOORS,
    Motion,
    Point,
    Sensor,
    SignalMap,
    Site,
    Zone,
)
from dbs_service.config import Config
from dbs_service.config.tracking import SensorLaw, SensorSection, SignalMapSection
from dbs_service.config.zones import Feature, features_of
from dbs_service.kinds import FIX_KINDS

ANY_SENSOR = "*"
"""The name of the entry that stands for every fix or signal strength whose sensor is not listed."""


class Timing(NamedTuple):
    """Seconds between steps, of hindsight, and between backward passes."""

    step: float
    lag: float
    period: float


@dataclass(frozen=True)
class _Profile:
    timing: Timing
    motion: Motion


_PRECISE = _Profile(Timing(0.1, 2.0, 1.0), INDOORS)
_RADIO = _Profile(Timing(0.5, 10.0, 2.0), AMONG_RECEIVERS)
_OUTDOOR = _Profile(Timing(0.1, 10.0, 2.0), OUTDOORS)
_OWN_MODEL = _Profile(Timing(1.0, 10.0, 5.0), Motion())
_STATED_SWITCH_TIME = 30.0  # The most for a motion that is stated, which has no rest to fall into.


def _profile(config: Config) -> _Profile:
    kinds = {sensor.kind for sensor in config.sensors.values()}
    if config.model is not None:
        return _OWN_MODEL
    if "gnss" in kinds and kinds <= {"gnss", "rssi"}:
        return _OUTDOOR
    return _RADIO if kinds == {"rssi"} else _PRECISE


def timing(config: Config) -> Timing:
    """The step, lag and period in force."""
    usual, given = _profile(config).timing, config.smoother
    step = usual.step if given.step is None else given.step
    lag = usual.lag if given.lag is None else given.lag
    return Timing(step, lag, max(usual.period, step) if given.period is None else given.period)


def settings(config: Config) -> Settings:
    """The choice of smoother."""
    return Settings(**{f.name: getattr(config.smoother, f.name) for f in fields(Settings)})


def site(config: Config) -> Site:
    """The site, with its sensors in the order of the config."""
    return Site(
        sensors=tuple(_sensor(config, section) for section in config.sensors.values()),
        motion=_motion(config),
        dimensions=config.site.dimensions,
        height=config.site.height,
        bounds=config.site.bounds,
        drift_states=config.smoother.drift_states,
        floors=tuple(config.floors[name].level for name in floors(config)),
        has_zones=bool(config.zones),
        zones=_placed_zones(config),
        slab_loss=Site.slab_loss if config.site.slab_loss is None else config.site.slab_loss,
        presence=_map(config.site.presence),
        wall_loss=Site.wall_loss if config.site.wall_loss is None else config.site.wall_loss,
    )


def takes_degrees(config: Config) -> bool:
    """Whether readings may be in degrees. With no origin, each such track has its own frame."""
    return ANY_SENSOR in config.sensors or any(s.kind in FIX_KINDS for s in config.sensors.values())


def floors(config: Config) -> list[str]:
    """The names of the floors, from the lowest up."""
    return sorted(config.floors, key=lambda name: config.floors[name].level)


def zones(config: Config) -> list[Feature]:
    """Every zone, in the order of the config and of its files."""
    return [each for key, zone in config.zones.items() for each in features_of(key, zone)]


def _placed_zones(config: Config) -> tuple[Zone, ...]:
    """The zones in the site's metres. With no origin, those in degrees have no place there."""
    features, origin, names = zones(config), config.site.origin, floors(config)
    in_degrees = any(feature.in_degrees for feature in features)
    if not features or (in_degrees and origin is None):
        return ()
    from dbs_service.config.zone_shapes import shape_of

    frame = config.site.frame if in_degrees else None
    return tuple(
        Zone(shape_of(each, frame), None if each.floor is None else names.index(each.floor))
        for each in features
    )


def _motion(config: Config) -> Motion:
    usual, given = _profile(config).motion, config.motion
    damping_time = given.damping_time or usual.damping_time
    if given.model == "constant_velocity":
        damping_time = math.inf
    elif given.model == "damped" and math.isinf(damping_time):
        damping_time = _RADIO.motion.damping_time
    if usual.ladder and given.noise is given.calm is given.adaptation is None:
        ladder = usual.ladder
        if given.model or given.damping_time:
            rest, *moving = ladder
            cruising = (r for r in moving if r.damping_time == moving[0].damping_time)
            ladder = (rest, *(r._replace(damping_time=damping_time) for r in cruising))
        switch_time = given.switch_time or usual.switch_time
        return replace(usual, damping_time=damping_time, switch_time=switch_time, ladder=ladder)
    return Motion(
        noise=given.noise or usual.noise,
        damping_time=damping_time,
        calm=given.calm or usual.calm,
        switch_time=given.switch_time or min(usual.switch_time, _STATED_SWITCH_TIME),
        adaptation=given.adaptation or usual.adaptation,
    )


def _sensor(config: Config, section: SensorSection) -> Sensor:
    law: dict[str, Any] = {}
    for layer in (config.kinds.get(section.kind, SensorLaw()), section):
        given = {name: getattr(layer, name) for name in SensorLaw.__struct_fields__}
        law.update({name: value for name, value in given.items() if value is not None})
    law["position"] = _point(config, section)
    if section.reference is not None:
        law["reference"] = _point(config, config.sensors[section.reference])
    law["unlisted"] = section.kind == "rssi" and section.position is None
    return Sensor.typical(section.kind, signal_map=_map(section.signal_map), **law)


def _map(grid: SignalMapSection | None) -> SignalMap | None:
    if grid is None:
        return None
    known = None if grid.known is None else np.array(grid.known)
    return SignalMap(grid.corner, grid.spacing, np.array(grid.values), known)


def _point(config: Config, section: SensorSection) -> Point:
    """A sensor with no height is level with the tags."""
    level = min((floor.level for floor in config.floors.values()), default=0.0)
    x, y, z, *_ = (*(section.position or (0.0, 0.0)), level + config.site.height)
    return x, y, z
