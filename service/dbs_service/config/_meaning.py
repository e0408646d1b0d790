"""Checks of what a config means, once every key has the right type."""

from dbs_core.errors import ModelError
from dbs_service.config import Config, resolve
from dbs_service.config._faults import KeyFault, Place
from dbs_service.config._receivers import check_receivers
from dbs_service.config._zone_meaning import check_floors, check_zones
from dbs_service.config.tracking import SensorSection, SignalMapSection, SiteSection
from dbs_service.kinds import FIX_KINDS
from dbs_service.text import quoted, suggestion
from dbs_service.timestamps import TimeError, time_zone

_SHORTEST_STEP = 1e-4
_MOST_STEPS_HELD = 20_000
_MOST = {"particles": 1_000_000, "trajectories": 100_000, "iterations": 100, "drift_states": 1000}
_FARTHEST = 1e9


def check_meaning(config: Config) -> None:
    """Raise a `KeyFault` for the first setting that cannot work."""
    _check_site(config.site)
    if config.model is None and not config.sensors:
        raise KeyFault(("sensors",), "is empty; add a [sensors.NAME] table, or run `dbsmooth init`")
    for name, sensor in config.sensors.items():
        _check_sensor(config, name, sensor)
    check_receivers(config)
    check_floors(config)
    check_zones(config)
    _check_sensors_together(config)
    if config.motion.model == "constant_velocity" and config.motion.damping_time is not None:
        raise KeyFault(("motion", "damping_time"), 'needs model = "damped"; remove one of the two')
    _check_timing(config)
    _check_smoother(config)


def _check_site(site: SiteSection) -> None:
    if site.origin is not None and (abs(site.origin[0]) > 90 or abs(site.origin[1]) > 180):
        raise KeyFault(("site", "origin"), "is not on Earth; give [latitude, longitude] in degrees")
    _check_distance(("site", "height"), (site.height,))
    if site.presence is not None:
        _check_map(("site", "presence"), site.presence)
    if site.bounds is not None:
        low, high = site.bounds
        axes = ", ".join("xyz"[: site.dimensions])
        _check_distance(("site", "bounds"), low + high)
        if not len(low) == len(high) == site.dimensions:
            raise KeyFault(("site", "bounds"), f"needs two corners, each as [{axes}]")
        if any(least >= most for least, most in zip(low, high, strict=True)):
            raise KeyFault(
                ("site", "bounds"), f"encloses nothing; give the lowest [{axes}], then the highest"
            )
    try:
        time_zone(site.timezone)
    except TimeError as error:
        raise KeyFault(("site", "timezone"), f"is wrong: {error}") from None


def _check_distance(place: Place, coordinates: tuple[float, ...]) -> None:
    if any(abs(coordinate) > _FARTHEST for coordinate in coordinates):
        raise KeyFault(place, "is too far from the origin; give metres")


def _check_sensor(config: Config, name: str, sensor: SensorSection) -> None:
    place = ("sensors", name)
    if not name:
        raise KeyFault(place, "has an empty name; use the name that its readings carry")
    if name == resolve.ANY_SENSOR and sensor.kind == "rssi":
        for key in ("position", "signal_map"):
            if getattr(sensor, key) is not None:
                raise KeyFault((*place, key), "cannot hold for every unlisted receiver; remove it")
    elif sensor.kind not in FIX_KINDS:
        if name == resolve.ANY_SENSOR:
            raise KeyFault(
                (*place, "kind"),
                f'is "{sensor.kind}", but "*" stands only for fixes and for rssi; list each '
                "sensor by name",
            )
        if len(sensor.position or ()) < config.site.dimensions:
            raise KeyFault(
                (*place, "position"),
                "has no z; a 3-D site needs [x, y, z]"
                if sensor.position
                else f"is missing; a sensor of kind {sensor.kind} needs [x, y] or [x, y, z]",
            )
    _check_distance((*place, "position"), sensor.position or ())
    _check_reference(config, name, sensor)
    if (grid := sensor.signal_map) is not None:
        if sensor.kind != "rssi":
            raise KeyFault((*place, "signal_map"), "is only for a sensor of kind rssi; remove it")
        _check_map((*place, "signal_map"), grid)


def _check_map(place: tuple[str, ...], grid: SignalMapSection) -> None:
    widths = [len(row) for row in grid.values]
    if len(set(widths)) != 1 or min(len(widths), *widths) < 2:
        problem = "needs rows of one length, 2 by 2 at least; run `dbsmooth fit` again"
        raise KeyFault((*place, "values"), problem)
    if grid.known is not None and [len(row) for row in grid.known] != widths:
        raise KeyFault((*place, "known"), "needs the shape of `values`; run `dbsmooth fit` again")


def _check_reference(config: Config, name: str, sensor: SensorSection) -> None:
    place = ("sensors", name, "reference")
    if sensor.kind != "tdoa":
        if sensor.reference is not None:
            raise KeyFault(place, "is only for a sensor of kind tdoa; remove it")
    elif sensor.reference is None:
        raise KeyFault(
            place,
            "is missing; name the sensor that this one's time difference is taken against "
            "(that sensor names itself)",
        )
    elif sensor.reference not in config.sensors:
        remedy = suggestion(sensor.reference, config.sensors)
        raise KeyFault(place, f"is {quoted(sensor.reference)}, which is no sensor; {remedy}")
    elif config.sensors[sensor.reference].kind in FIX_KINDS:
        raise KeyFault(place, "names a source of fixes; name a sensor that has a position")


def _check_sensors_together(config: Config) -> None:
    sensors = config.sensors
    own_reference = [
        sensor.reference == name for name, sensor in sensors.items() if sensor.reference
    ]
    if own_reference and all(own_reference):
        raise KeyFault(
            ("sensors",), "has no time difference: each tdoa sensor is its own reference"
        )
    for name, law in zip(sensors, resolve.site(config).sensors, strict=True):
        if law.outliers + law.blocked >= 1:
            raise KeyFault(
                ("sensors", name), "has no good readings left: keep outliers + blocked below 1"
            )


def _check_timing(config: Config) -> None:
    step, lag, period = resolve.timing(config)
    if step < _SHORTEST_STEP:
        raise KeyFault(("smoother", "step"), f"is {step:g}; give at least {_SHORTEST_STEP:g} s")
    if period < step:
        raise KeyFault(
            ("smoother", "period"), f"is {period:g} s, less than a step; give at least {step:g}"
        )
    for key, seconds in (("lag", lag), ("period", period)):
        if seconds > _MOST_STEPS_HELD * step:
            raise KeyFault(
                ("smoother", key),
                f"is {seconds:g} s, over {_MOST_STEPS_HELD:,} steps of {step:g} s, all held for "
                "each track; shorten it or lengthen the step (both are in seconds)",
            )


def _check_smoother(config: Config) -> None:
    for key, most in _MOST.items():
        if (value := getattr(config.smoother, key)) > most:
            raise KeyFault(("smoother", key), f"is {value:,}; give at most {most:,}")
    try:
        resolve.settings(config)
    except ModelError as error:
        raise KeyFault((), f"smoother.{error}") from None
