"""A site as arrays for the kernels."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError
from dbs_core.tracking import _model as model
from dbs_core.tracking._records import KIND_COUNT, KINDS, NONE, Records, layout
from dbs_core.tracking.site import Motion, Sensor, Site

_LAW = ("offset", "latency", "scale", "power", "exponent")
_ERRORS = ("noise", "adaptation", "trust", "drift", "drift_time", "blocked_bias")
_HIDDEN = ("hidden_bias", "shared_hidden_bias")
_LEARNABLE = ("drift", "drift_time", "blocked_bias")
OWN_SENSORS = 2
"""At the end of the table, and with no drift."""
_SCALE_TIME = 3600.0
_SHARED_SLOWER = 10.0

SENSOR = layout(
    ("kind", "i8"),
    ("position", "f8", (3,)),
    ("reference", "f8", (3,)),
    *((name, "f8") for name in (*_LAW, *_ERRORS, *_HIDDEN)),
    *((f"learns_{name}", "?") for name in _LEARNABLE),
    *((name, "f8", (model.WILD,)) for name in ("widths", "biases")),
    *((name, "f8", (model.CLASSES,)) for name in ("shares", "learns_shares", "fits")),
    ("offset_slot", "i8"),  # the states that it shares with its kind, or NONE
    ("scale_slot", "i8"),
    ("map_corner", "f8", (2,)),
    ("map_spacing", "f8"),
    *((name, "i8") for name in ("map_start", "map_rows", "map_columns")),
)
KIND = layout(
    ("noise", "f8"),  # this and the next two are means over its sensors
    ("drift", "f8"),
    ("shares", "f8", (model.CLASSES,)),
    ("most_stickiness", "f8"),
    ("lasting_noise", "f8"),
)
SITE = layout(
    ("dimensions", "i8"),
    ("drift_states", "i8"),
    ("has_ladder", "?"),  # or else the motion is as it was stated
    ("height", "f8"),
    ("step", "f8"),
    ("extent", "f8"),  # the sensors' root mean square distance from their centre
    ("switch_time", "f8"),
    ("speed", "f8"),  # the deviation of a new tag's velocity
    ("offset_variance", "f8"),  # of the ranges, a priori
    ("scale_variance", "f8"),
    ("bounds", "f8", (2, 3)),  # infinite where there are none
    ("box", "f8", (2, 2)),  # around the sensors of ranges, in the plane
)
SHARED = layout(("code", "i8"), ("variance", "f8"), ("time", "f8"))
REGIME = layout(("noise", "f8"), ("damping_time", "f8"), ("share", "f8"))


class Tables(NamedTuple):
    """What all the tracks of a site share."""

    site: Records  # (1,)
    sensors: Records  # the site's, then one for velocities, and one for an old dump's estimates
    kinds: Records
    shared: Records  # the states common to a kind, which take the first slots
    regimes: Records
    maps: Floats  # every signal map, end to end


def tables(site: Site, step: float) -> Tables:
    """Lay out `site` for steps `step` seconds apart."""
    shared = _shared_states(site.sensors)
    inherited = Sensor(kind="position", noise=1.0, outliers=0.0)
    velocity = Sensor(kind="position", noise=model.VELOCITY_NOISE, outliers=model.VELOCITY_OUTLIERS)
    sensors = sensor_table((*site.sensors, velocity, inherited), shared)
    own = sensors[:-OWN_SENSORS]
    kinds = np.zeros(KIND_COUNT, KIND)
    kinds["noise"] = 1.0
    kinds["most_stickiness"] = [model.MOST_STICKINESS.get(name, 0.0) for name in KINDS]
    kinds["lasting_noise"] = [model.LASTING_NOISE.get(name, 0.0) for name in KINDS]
    for kind in np.unique(own["kind"]):
        for name in ("noise", "drift", "shares"):
            kinds[name][kind] = own[name][own["kind"] == kind].mean(axis=0)
    regimes = np.array([tuple(regime) for regime in site.motion.regimes], REGIME)
    if len(regimes) > model.MOST_REGIMES:
        raise ModelError(
            f"the motion has {len(regimes)} regimes; give {model.MOST_REGIMES} at most"
        )
    regimes["share"] /= regimes["share"].sum()
    grids = [s.signal_map.values.ravel() for s in site.sensors if s.signal_map is not None]
    maps = np.concatenate([np.zeros(0), *grids])
    return Tables(_site_record(site, step), sensors, kinds, shared, regimes, maps)


def _site_record(site: Site, step: float) -> Records:
    about, motion = np.zeros(1, SITE), site.motion
    about["dimensions"], about["drift_states"] = site.dimensions, site.drift_states
    about["height"], about["step"], about["extent"] = site.height, step, _extent(site)
    # Of two stated regimes, half the draws keep the one that they had.
    about["switch_time"] = motion.switch_time / (1 if motion.ladder else 2)
    about["speed"], about["has_ladder"] = _start_speed(motion, site.sensors), bool(motion.ladder)
    ranges = [s for s in site.sensors if s.kind == "range" and s.adaptation > 1.0]
    about["offset_variance"] = max((s.offset_error for s in ranges), default=0.0) ** 2
    about["scale_variance"] = max((s.scale_error for s in ranges), default=0.0) ** 2
    about["bounds"] = [[-math.inf], [math.inf]]
    for row, corner in zip(about["bounds"][0], site.bounds or (), strict=False):
        row[: len(corner)] = corner
    about["box"] = [[-math.inf], [math.inf]]
    if len(ranges) > 2:
        places = np.array([sensor.position[:2] for sensor in ranges])
        about["box"] = places.min(axis=0), places.max(axis=0)
    return about


def _start_speed(motion: Motion, sensors: tuple[Sensor, ...]) -> float:
    """Some seconds' worth of noise, or ten times a fix's error a second if that is more."""
    usual = motion.noise * math.sqrt(min(motion.damping_time / 2, 9.0))
    fixes = (10.0 * sensor.noise for sensor in sensors if sensor.kind == "position")
    return max(motion.speed if motion.ladder else usual, *fixes, 0.0)


def _shared_states(sensors: tuple[Sensor, ...]) -> Records:
    """An offset for each kind that has one, and a scale for the path loss."""
    found = []
    for kind, name in enumerate(KINDS):
        members = [sensor for sensor in sensors if sensor.kind == name != "position"]
        if members and (widest := max(members, key=lambda s: s.shared_drift)).shared_drift:
            found.append((2 * kind, widest.shared_drift**2, _SHARED_SLOWER * widest.drift_time))
        if name == "rssi" and (error := max((s.scale_error for s in members), default=0)):
            found.append((2 * kind + 1, error**2, _SCALE_TIME))
    return np.array(found, SHARED)


def sensor_table(sensors: tuple[Sensor, ...], shared: Records) -> Records:
    """A record of each sensor."""
    table, start = np.zeros(len(sensors), SENSOR), 0
    for name in ("position", "reference", *_LAW, *_ERRORS, *_HIDDEN):
        table[name] = [getattr(sensor, name) for sensor in sensors]
    for name in _LEARNABLE:
        table[f"learns_{name}"] = [sensor.learns(name) for sensor in sensors]
    table["kind"] = kinds = [KINDS.index(sensor.kind) for sensor in sensors]
    slots = {code: at for at, code in enumerate(shared["code"].tolist())}
    table["offset_slot"] = [slots.get(2 * kind, NONE) for kind in kinds]
    table["scale_slot"] = [slots.get(2 * kind + 1, NONE) for kind in kinds]
    for row, sensor in zip(table, sensors, strict=True):
        row["widths"], row["biases"], row["fits"], row["shares"], row["learns_shares"] = _classes(
            sensor
        )
        if (grid := sensor.signal_map) is not None:
            row["map_corner"], row["map_spacing"] = grid.corner, grid.spacing
            row["map_start"], (row["map_rows"], row["map_columns"]) = start, grid.values.shape
            start += grid.values.size
    return table


def _classes(sensor: Sensor) -> tuple[tuple[float, ...], ...]:
    """Each class's width, bias, fit, share, and whether that share is learnt."""
    is_fix = sensor.kind == "position"
    plain = is_fix and sensor.learns("outliers") and not sensor.blocked
    ladder = model.FIXES if plain else model.STATED
    shares, learnt = [1.0 - sensor.outliers - sensor.blocked], [False]
    for c, bias in list(enumerate((*ladder.biases, 0.0)))[1:]:
        share, shape = ("blocked", "blocked_bias") if bias else ("outliers", "outliers")
        splits = model.LEARNT.splits if sensor.learns(shape) and not plain else ladder.splits
        shares.append(getattr(sensor, share) * splits[c])
        learnt.append(sensor.learns(share) and not is_fix)
    return ladder.widths, ladder.biases, ladder.fits, tuple(shares), tuple(learnt)


def _extent(site: Site) -> float:
    places = np.array([s.position for s in site.sensors if s.kind != "position"])
    return max(float(np.sqrt(places.var(axis=0).sum())), 1.0) if len(places) else 1.0
