"""The ways in which readings may have gone wrong, each as the change that would undo it."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.diagnosis._samples import NO_REFERENCE, Channel
from dbs_core.diagnosis.faults import Fault
from dbs_core.tracking.site import Sensor

_LENGTHS = {"millimetres": 0.001, "centimetres": 0.01, "inches": 0.0254, "feet": 0.3048}
_UNITS = {"range": _LENGTHS, "tdoa": _LENGTHS, "bearing": {"degrees": math.pi / 180}}
_SIZES = _LENGTHS | _UNITS["bearing"]
_MIRRORS = {"east": 0.0, "north": 0.5 * math.pi, "west": math.pi, "south": -0.5 * math.pi}
"""Where a clockwise angle may count from, besides its sensor's own axis."""
_OWN_AXIS = "axis"


class Readings(NamedTuple):
    """Channels under each of some explanations, with the shape (explanations, channels).

    A value counts as `scales` * value + `shifts`, from the sensor and the reference in `sources`.
    Channels that are `loose` share an unknown offset.
    """

    sources: Ints  # (2, explanations, channels)
    scales: Floats
    shifts: Floats
    used: Floats
    loose: Floats


def candidates(
    sensors: Sequence[Sensor],
    channels: Sequence[Channel],
    suspects: Sequence[int],
    wild: Sequence[int],
) -> Iterator[Fault]:
    """What may be wrong with one or two `suspects`, or with all of a kind, or all its `wild`."""
    kinds: dict[str, tuple[int, ...]] = {}
    for index in sorted({index for channel in channels for index in channel} - {NO_REFERENCE}):
        kinds[sensors[index].kind] = (*kinds.get(sensors[index].kind, ()), index)
    for first, second in combinations(sorted(suspects), 2):
        if sensors[first].kind == sensors[second].kind:
            yield Fault("swapped", (first, second))
    for kind, members in kinds.items():
        groups: list[tuple[int, ...]] = [(each,) for each in members if each in suspects]
        if 1 < len(worst := tuple(each for each in members if each in wild)) < len(members) / 2:
            groups.append(worst)
        yield from (Fault("misplaced", group) for group in groups)
        everyone = tuple(index for index, sensor in enumerate(sensors) if sensor.kind == kind)
        for group in dict.fromkeys((*groups, everyone)):
            yield from (Fault("unit", group, unit) for unit in _UNITS.get(kind, ()))
            if kind == "bearing":
                yield from (Fault("mirrored", group, axis) for axis in (_OWN_AXIS, *_MIRRORS))
            elif kind == "tdoa":
                yield Fault("mirrored", group)


def undone(channels: Sequence[Channel], faults: Sequence[Fault | None], axes: Floats) -> Readings:
    """The channels with each fault undone, or with None as they are. Each sensor has an axis."""
    given = np.array(channels, dtype=np.int64).T
    shape = len(faults), len(channels)
    sources, ones, zeros = (
        np.repeat(given[:, None], len(faults), 1),
        np.ones(shape),
        np.zeros(shape),
    )
    readings = Readings(sources, ones, zeros, ones.copy(), zeros.copy())
    for at, fault in enumerate(faults):
        if fault is None:
            continue
        if fault.kind == "swapped":
            first, second = fault.sensors
            readings.sources[:, at][given == first] = second
            readings.sources[:, at][given == second] = first
        elif fault.kind == "misplaced" and (given[1] == fault.sensors[0]).sum() > 2:
            # The differences to one reference still say much of each other.
            readings.loose[at] = 1.0 * (given[1] == fault.sensors[0]) - (
                given[0] == fault.sensors[0]
            )
            readings.used[at, np.isin(given, fault.sensors[1:]).any(axis=0)] = 0.0
        elif fault.kind == "misplaced":
            readings.used[at, np.isin(given, fault.sensors).any(axis=0)] = 0.0
        else:
            own = [sensor in fault.sensors for sensor, _ in channels]
            readings.scales[at, own] = _SIZES[fault.unit] if fault.kind == "unit" else -1.0
            turns = 2.0 * axes[given[0, own]]
            readings.shifts[at, own] = (
                turns if fault.unit == _OWN_AXIS else _MIRRORS.get(fault.unit, 0)
            )
    return readings


def independent(channels: Sequence[Channel]) -> int:
    """How many values these channels measure. Time differences among n anchors measure n - 1."""
    anchors = {index for pair in channels if pair[1] != NO_REFERENCE for index in pair}
    differences = sum(reference != NO_REFERENCE for _, reference in channels)
    return len(channels) - differences + min(differences, max(len(anchors) - 1, 0))
