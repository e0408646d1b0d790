"""A table's measurements, as the sensors of a site take them."""

import math
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from dbs_service.columns import Mask, group_codes
from dbs_service.files.aids import optional_numbers
from dbs_service.files.fixes import Arrays
from dbs_service.files.table import Table
from dbs_service.files.titles import AIDS, measured_by
from dbs_service.files.units import ANGLE_UNITS, unit_sizes
from dbs_service.files.unused import warn_of_column
from dbs_service.kinds import FIX_KINDS
from dbs_service.text import quoted

_FEWEST_BEARINGS = 50
_FIX = ("x", "y", "lat", "lon")


class Listed(Protocol):
    """What a config says of a sensor."""

    @property
    def kind(self) -> str: ...
    @property
    def degrees(self) -> bool: ...
    @property
    def receiver(self) -> str | None: ...


Sensors = Mapping[str, Listed]


def with_strengths(table: Table, arrays: Arrays, sensors: Sensors | None) -> Arrays:
    """The `value` and the `rssi` of each row, by what its sensor measures.

    An `rssi` sensor's is its value. Only a receiver that has two kinds keeps both.
    """
    values = arrays.get("value", np.full(len(table), np.nan))
    if values.dtype == object:
        return {}
    if not sensors:
        return {"value": values, "rssi": optional_numbers(table, "rssi")} if "rssi" in table else {}
    if "value" in table and (kind := measured_by(table.header.title("value"))):
        is_other = _rows_of(table, sensors, lambda sensor: sensor.kind == "rssi" != kind)
        if "rssi" in table and is_other.any():
            values = np.where(is_other, np.nan, values)
            if is_other.all():
                warn_of_column(table, "value", f"no sensor in it is of kind {kind}")
        elif not any(sensor.kind == kind for sensor in sensors.values()):
            title = quoted(table.header.title("value"))
            table.warn(f"column {title} is taken as the value, but no sensor is of kind {kind}")
    shared = {sensor.receiver for sensor in sensors.values() if sensor.receiver}
    if "rssi" not in table and not (shared and "kind" in table):
        return {}
    is_shared = np.array([name in shared for name in table.texts("sensor")], np.bool_)
    is_own = _rows_of(table, sensors, lambda sensor: sensor.kind == "rssi") & np.isnan(values)
    if not (is_own | is_shared).any() and ("value" in table or any(n in table for n in _FIX)):
        warn_of_column(table, "rssi", "no sensor in it needs one; is one of kind rssi missing?")
        return {}
    strengths = optional_numbers(table, "rssi")
    if "value" in table:
        is_marked = is_shared & table.says("kind", ["rssi"]) & np.isnan(strengths)
        strengths = np.where(
            is_marked, values / unit_sizes("value")[table.units["value"]], strengths
        )
        values = np.where(is_marked, np.nan, values)
    return {
        "value": np.where(is_own, strengths, values),
        "rssi": np.where(is_own, np.nan, strengths),
    }


def in_own_units(table: Table, arrays: Arrays, sensors: Sensors | None) -> Arrays:
    """Angles whose title names a unit have become radians. Give sensors in degrees theirs."""
    if not sensors or "value" not in arrays or not any(s.degrees for s in sensors.values()):
        return {}
    in_degrees = _rows_of(table, sensors, lambda sensor: sensor.degrees)
    if table.units.get("value") not in ANGLE_UNITS and arrays["value"].dtype != object:
        sizes = abs(arrays["value"][in_degrees & ~np.isnan(arrays["value"])])
        if len(sizes) >= _FEWEST_BEARINGS and sizes.max() <= math.tau:
            table.warn("its bearings look like radians, but their sensors say degrees = true")
    return {
        name: np.where(in_degrees, np.degrees(arrays[name]).round(10), arrays[name])
        for name in ("value", "noise", "elevation")
        if name in arrays and table.units.get(name) in ANGLE_UNITS and arrays[name].dtype != object
    }


def warn_of_unwanted(table: Table, arrays: Arrays, sensors: Sensors | None) -> None:
    """Name the columns that were read, but that no sensor of the site has a use for."""
    if not sensors:
        return
    kinds = {sensor.kind for sensor in sensors.values()}
    for name, kind in (("reference", "tdoa"), ("elevation", "bearing")):
        if name in arrays and kind not in kinds and not _is_empty(arrays, name):
            warn_of_column(table, name, f"the site has no sensor of kind {kind}")
    if kinds <= set(FIX_KINDS):
        warn_of_column(table, "value", "the site has only sources of fixes")
    elif kinds.isdisjoint(FIX_KINDS) and "value" in arrays:
        places = () if "*" in sensors else _FIX
        for name in (*places, "z", "alt", *AIDS):
            if name in arrays:
                warn_of_column(table, name, "the site has no source of fixes")


def _is_empty(arrays: Arrays, name: str) -> bool:
    return arrays[name].dtype != object and bool(np.isnan(arrays[name]).all())


def _rows_of(table: Table, sensors: Sensors, suits: Callable[[Listed], bool]) -> Mask:
    """Marks the rows whose sensor suits. One that is not listed is `*`."""
    names, codes = group_codes(table.texts("sensor"))
    found = (sensors.get(name) or sensors.get("*") for name in names)
    return np.array([each is not None and suits(each) for each in found], np.bool_)[codes]
