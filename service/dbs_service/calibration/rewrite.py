"""Putting a fitted site back into the user's config."""

import math
from collections import Counter
from typing import Any

from msgspec.structs import replace

from dbs_core.fitting import Calibration
from dbs_core.tracking.site import LEARNABLE, Motion, Sensor, SignalMap
from dbs_service.config import Config, resolve
from dbs_service.config.tracking import MotionSection, SensorLaw, SignalMapSection

_DIGITS = {"scale": 5, "exponent": 4}
_OFFSET_DECIMALS = {"rssi": 2, "bearing": 5}


def fitted_config(config: Config, calibration: Calibration) -> Config:
    """The config with the fit in it. What a kind's sensors share stands once, under [kinds].

    Every setting of a fitted kind is spelt out, so that a change of defaults cannot upset the fit,
    but for those that the fit leaves each track to learn. Any other kind stays as it was given.
    """
    laws = dict(zip(config.sensors, calibration.site.sensors, strict=True))
    given = dict(zip(config.sensors, resolve.site(config).sensors, strict=True))
    kinds, sensors = dict(config.kinds), dict(config.sensors)
    for kind in dict.fromkeys(sensors[n].kind for n in laws if _differs(laws[n], given[n])):
        values = {name: _values(laws[name]) for name in laws if sensors[name].kind == kind}
        left = [key for key in LEARNABLE if all(laws[name].learns(key) for name in values)]
        spelt = (key for key in _keys(kind) if key not in left)
        usual = {key: _usual([own[key] for own in values.values()]) for key in spelt}
        kinds[kind] = SensorLaw(**usual)
        for name, own in values.items():
            keys = {key: None if own[key] == usual[key] else own[key] for key in usual}
            sensors[name] = replace(sensors[name], **keys, signal_map=_map(laws[name].signal_map))
    smoother = config.smoother
    if calibration.lag != resolve.timing(config).lag:
        smoother = replace(smoother, lag=calibration.lag)
    motion = config.motion
    if calibration.site.motion != resolve.site(config).motion:
        motion = _motion(calibration.site.motion)
    site = replace(config.site, presence=_map(calibration.site.presence))
    return replace(
        config, site=site, kinds=kinds, sensors=sensors, motion=motion, smoother=smoother
    )


def _differs(fitted: Sensor, given: Sensor) -> bool:
    return _values(fitted) != _values(given) or _map(fitted.signal_map) != _map(given.signal_map)


def _keys(kind: str) -> list[str]:
    unused = {"scale"} if kind == "rssi" else {"power", "exponent"}
    if kind != "range":
        unused |= {"offset_error"}
    if kind not in ("range", "rssi"):
        unused |= {"scale", "scale_error"}
    return [key for key in SensorLaw.__struct_fields__ if key not in unused]


def _values(sensor: Sensor) -> dict[str, float]:
    values = {k: _rounded(getattr(sensor, k), _DIGITS.get(k, 3)) for k in _keys(sensor.kind)}
    values["offset"] = round(sensor.offset, _OFFSET_DECIMALS.get(sensor.kind, 4)) + 0.0
    if sensor.kind == "rssi":
        values["power"] = round(sensor.power, 2)
    return values


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def _usual(values: list[float]) -> Any:
    """The commonest value, or among equals the middle one."""
    counts = Counter(values)
    commonest = sorted(value for value in counts if counts[value] == max(counts.values()))
    return commonest[len(commonest) // 2]


def _map(grid: SignalMap | None) -> SignalMapSection | None:
    if grid is None:
        return None
    known = None if grid.known is None else tuple(map(tuple, grid.known.tolist()))
    return SignalMapSection(
        grid.corner, grid.spacing, tuple(map(tuple, grid.values.tolist())), known
    )


def _motion(motion: Motion) -> MotionSection:
    damped = math.isfinite(motion.damping_time)
    return MotionSection(
        model="damped" if damped else "constant_velocity",
        noise=_rounded(motion.noise),
        damping_time=_rounded(motion.damping_time) if damped else None,
        adaptation=motion.adaptation,
        calm=_rounded(motion.calm),
        switch_time=_rounded(motion.switch_time) if motion.calm < 1.0 else None,
    )
