"""What a fit learned, in words."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

from dbs_core.fitting import FEWEST_READINGS, SLOPES, Calibration
from dbs_core.tracking.site import Motion, Sensor
from dbs_service.config import Config, resolve
from dbs_service.text import listed, printable, quoted

_UNITS = {"rssi": "dB", "bearing": "rad"}
_NAMES = {"scale": "the range scale", "exponent": "the path-loss exponent"}
_PARTS = {
    "latency": "a latency",
    "laws": "offsets and slopes",
    "maps": "signal maps",
    "presence": "where tags usually are",
    "errors": "the sensors' errors",
    "motion": "the motion",
    "lag": "a longer lag",
    "error bars": "wider error bars",
}


def describe(config: Config, calibration: Calibration) -> Iterator[str]:
    """The lines to print, for the config that the fit started from."""
    names, sensors = list(config.sensors), calibration.site.sensors
    is_changed = any(calibration.verdicts.values())
    counts = calibration.readings
    heard = [i for i in counts if counts[i] >= FEWEST_READINGS or sensors[i].signal_map]
    yield from _verdicts(calibration)
    for kind in dict.fromkeys(config.sensors[names[i]].kind for i in heard if is_changed):
        members = [i for i in heard if config.sensors[names[i]].kind == kind]
        yield f"{kind}, in {_UNITS.get(kind, 'm')}{_law(calibration, members)}"
        rows = [_row(names[i], sensors[i], calibration.readings[i]) for i in members]
        yield from _table(rows)
        yield ""
    if calibration.verdicts.get("motion"):
        yield _motion(calibration.site.motion)
    yield from _findings(config, calibration)
    if unheard := [
        name for i, name in enumerate(names) if i not in heard and not sensors[i].unlisted
    ]:
        yield f"Not calibrated, with under {FEWEST_READINGS} readings: {listed(unheard)}."
    yield from _limits(names, calibration)
    for found in calibration.misplaced:
        yield from _misplaced(config, names[found.sensor], found.position, found.error)


def _verdicts(calibration: Calibration) -> Iterator[str]:
    kept = [_PARTS[part] for part, helps in calibration.verdicts.items() if helps]
    refused = [_PARTS[part] for part, helps in calibration.verdicts.items() if not helps]
    if kept:
        yield f"Kept: {', '.join(kept)}."
    else:
        yield "Nothing helped on held-out data, so the given config's numbers are unchanged."
    if refused:
        yield f"Tried, with no clear gain: {', '.join(refused)}."
    yield ""


def _law(calibration: Calibration, members: Sequence[int]) -> str:
    sensors = [calibration.site.sensors[i] for i in members]
    kind = sensors[0].kind
    errors = {
        f: e for (i, f), e in calibration.errors.items() if calibration.site.sensors[i].kind == kind
    }
    if kind not in SLOPES:
        return ""
    slope, error = fmean(getattr(s, SLOPES[kind]) for s in sensors), errors.get(SLOPES[kind])
    digits = 4 if kind == "range" else 2
    is_given = error is None or not calibration.verdicts.get("laws")
    figure = f"{slope:.{digits}f} " + ("as given" if is_given else f"+/- {error:.{digits}f}")
    if kind == "range":
        return f": scale {figure}"
    power = fmean(sensor.power + sensor.offset for sensor in sensors)
    return f": {power:.1f} dBm at 1 m, path-loss exponent {figure}"


def _row(name: str, sensor: Sensor, count: int) -> dict[str, str]:
    return {
        "sensor": printable(name, 40),
        "readings": f"{count:,}",
        "offset": "" if sensor.kind == "position" else f"{sensor.offset:+.3f}",
        "latency": f"{sensor.latency:.3f} s" if sensor.latency else "",
        "noise": f"{sensor.noise:.3g}",
        "drift": f"{sensor.drift:.3g}",
        "drift time": f"{sensor.drift_time:.3g} s" if sensor.drift else "",
        "outliers": f"{sensor.outliers:.1%}",
        "blocked": f"{sensor.blocked:.1%} by {sensor.blocked_bias:+.3g}" if sensor.blocked else "",
    }


def _table(rows: list[dict[str, str]]) -> Iterator[str]:
    columns = [[key, *(row[key] for row in rows)] for key in rows[0]]
    names, *columns = (column for column in columns if any(column[1:]))
    widths = [max(map(len, column)) for column in columns]
    for name, *cells in zip(names, *columns, strict=True):
        yield "  ".join(["", name.ljust(max(map(len, names))), *map(str.rjust, cells, widths)])


def _motion(motion: Motion) -> str:
    line = f"Motion: noise {motion.noise:.3g} m/s over a second"
    if math.isfinite(motion.damping_time):
        line += f", damped in {motion.damping_time:.3g} s"
    if motion.calm < 1.0:
        line += f", and {motion.calm:.0%} of that in steady spells of {motion.switch_time:.3g} s"
    return line + "."


def _findings(config: Config, calibration: Calibration) -> Iterator[str]:
    before, after = calibration.before, calibration.after
    if calibration.map_shape is not None:
        yield (
            f"Signal maps: correlated over {round(calibration.map_shape.length, 1):g} m. They know "
            f"{1 - calibration.unwalked:.0%} of the floor, and the error bars allow for the rest."
        )
    if calibration.lag != (usual := resolve.timing(config).lag):
        yield (
            f"Lag: {calibration.lag:g} s, as {usual:g} s of hindsight costs accuracy here. "
            "For earlier estimates, lower smoother.lag."
        )
    if shift := calibration.truth_shift:
        way = "later" if shift > 0 else "earlier"
        yield (
            f"Clock: readings are stamped {abs(shift):g} s {way} than the truth. The "
            f"fit allows for it; score with --truth-shift {shift:g}."
        )
    if before is not None and after is not None:
        yield (
            f"Cross-validated: RMSE {after.rmse:.3g} m, and {after.coverage:.0%} of 95% ellipses "
            f"hold the truth. The given config: {before.rmse:.3g} m and {before.coverage:.0%}."
        )
    if (apart := calibration.elsewhere) is not None:
        yield f"On floor new to the maps: RMSE {apart.rmse:.3g} m and {apart.coverage:.0%}."
    if calibration.uncarried:
        yield (
            "Each tag has its own satellite receiver, whose errors need not be another's. To fit "
            "more than their error bars, give the truth of three tracks or more."
        )


def _limits(names: list[str], calibration: Calibration) -> Iterator[str]:
    vague = [_NAMES[field] for _, field in calibration.unresolved if field in _NAMES]
    if offsets := [names[i] for i, field in calibration.unresolved if field == "offset"]:
        vague.append(f"the offset of {listed(offsets)}")
    if vague:
        yield f"Hardly determined: {'; '.join(vague)}. Walk more of the site."
    if calibration.after is None:
        yield (
            "Without the truth there is no check of accuracy, no new signal map, and no way to see "
            "an error that moves the whole path."
        )


def _misplaced(config: Config, name: str, position: Sequence[float], error: float) -> Iterator[str]:
    given, axes = config.sensors[name].position or (), config.site.dimensions
    suggested = ", ".join(f"{value:.2f}" for value in (*position[:axes], *given[axes:]))
    distance = math.dist(position[:axes], given[:axes])
    yield (
        f"Sensor {quoted(name)} looks misplaced: its readings fit position = [{suggested}] "
        f"(+/- {error:.2g} m), {distance:.2f} m from where the config has it. It stays there; "
        "check it, correct the config and fit again."
    )
