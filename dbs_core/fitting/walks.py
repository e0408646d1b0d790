"""Recordings as the fit sees them: walks of one tag, and their measured values in one table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.tracking._records import NONE
from dbs_core.tracking.site import Site

BLOCK_SECONDS = 10.0
"""How long errors are taken to last: readings nearer in time are no separate evidence."""

_DROPOUT_SECONDS, _DROPOUT_INTERVALS = 2.0, 10.0
_MOST_SAMPLES = 60_000
_STILL = 0.1  # Metres between two true places that count as one.


@dataclass(frozen=True, eq=False)
class Truth:
    """Where a tag was, (T, 3), at rising times."""

    times: Floats
    places: Floats

    def at(self, times: Floats) -> Floats:
        """Linear between the known places. NaN outside them, and in a dropout of a moving tag."""
        places = np.column_stack(
            [np.interp(times, self.times, axis, np.nan, np.nan) for axis in self.places.T]
        )
        places[self._dropouts[np.searchsorted(self.times, times)]] = np.nan
        return places

    @cached_property
    def _dropouts(self) -> Any:
        gaps = np.diff(self.times)
        usual = np.median(gaps[gaps > 0]) if gaps.any() else 0.0
        moved = np.linalg.norm(np.diff(self.places, axis=0), axis=1) > _STILL
        long = gaps > max(_DROPOUT_SECONDS, _DROPOUT_INTERVALS * usual)
        return np.concatenate([[False], long & moved, [False]])


@dataclass(frozen=True, eq=False)
class Walk:
    """One tag's readings in time order, as rows for a tracker, with the time and step of each."""

    times: Floats
    steps: Ints
    readings: Floats
    truth: Truth | None = None

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Any) -> Self:
        """The walk with only these readings."""
        return replace(
            self, times=self.times[rows], steps=self.steps[rows], readings=self.readings[rows]
        )

    def with_truth_later(self, seconds: float) -> Self:
        """The walk with this much added to its truth's times."""
        truth = self.truth and Truth(self.truth.times + seconds, self.truth.places)
        return replace(self, truth=truth)

    def hastened(self, factor: int, step: float) -> Self:
        """The same path so many times as fast, with as many readings a second as before."""
        firsts = self.firsts[np.unique(self.steps[self.firsts] // factor, return_index=True)[1]]
        kept = self.take(np.isin(self.steps, self.steps[firsts]))
        steps, start = kept.steps // factor, self.step_times[0] - self.steps[0] % factor * step
        moments = start + (steps - steps[0]) * step
        was = kept.times - kept.readings[:, 1]
        times, rows = np.unique(moments, return_index=True)
        truth = self.truth and Truth(
            times, self.true_places(np.clip(was[rows], *self.times[[0, -1]]))
        )
        return replace(kept, times=moments + kept.readings[:, 1], steps=steps, truth=truth)

    def true_places(self, times: Floats) -> Floats:
        """(T, 3), NaN where the truth is not known."""
        return np.full((len(times), 3), np.nan) if self.truth is None else self.truth.at(times)

    @cached_property
    def firsts(self) -> Ints:
        """The first row of each step."""
        return np.unique(self.steps, return_index=True)[1]

    @cached_property
    def step_times(self) -> Floats:
        """The time of each step."""
        return np.asarray(self.times[self.firsts] - self.readings[self.firsts, 1])

    @cached_property
    def batches(self) -> list[tuple[int, list[float]]]:
        """The arguments of each `Tracker.step`."""
        groups = (rows.ravel().tolist() for rows in np.split(self.readings, self.firsts[1:]))
        return list(zip(self.steps[self.firsts].tolist(), groups, strict=True))


def cut(walks: Sequence[Walk], least: int) -> list[Walk]:
    """Whole walks, but those with far more than a `least`th of all readings are cut in time."""
    share = sum(map(len, walks)) / least
    return [
        walk.take(rows)
        for walk in walks
        for rows in np.array_split(np.arange(len(walk)), max(round(len(walk) / share), 1))
        if len(rows)
    ]


def deal(walks: Sequence[Walk], most: int) -> Ints:
    """A fold for each walk, such that `most` folds or fewer hold like numbers of readings."""
    folds, loads = np.zeros(len(walks), np.int64), np.zeros(min(most, len(walks)))
    for index in np.argsort([-len(walk) for walk in walks], kind="stable"):
        folds[index] = loads.argmin()
        loads[folds[index]] += len(walks[index])
    return folds


@dataclass(frozen=True, eq=False)
class Folds:
    """Walks, and the fold of each. It iterates over the folds' numbers."""

    walks: Sequence[Walk]
    fold: Ints

    @classmethod
    def in_time(cls, walks: Sequence[Walk], count: int, *, whole: bool = False) -> Self:
        """Unless they must stay `whole`, long walks are cut to make up the count."""
        pieces = walks if whole else cut(walks, count)
        return cls(pieces, deal(pieces, count))

    @classmethod
    def in_place(cls, walks: Sequence[Walk]) -> Self:
        """Four quarters of the floor with like shares of the steps, and the stretches in each."""
        sizes = [len(walk.firsts) for walk in walks]
        places = np.concatenate([walk.true_places(walk.times[walk.firsts]) for walk in walks])
        places = np.where(np.isnan(places), np.nanmean(places, axis=0), places)
        quarters = np.zeros(len(places), np.int64)
        for _ in range(2):
            for key, rows in groups(quarters.copy()):
                along = places[rows, int(np.ptp(places[rows, :2], axis=0).argmax())]
                quarters[rows] = 2 * key + (along > np.median(along))
        pieces: list[Walk] = []
        folds: list[int] = []
        for walk, own in zip(walks, np.split(quarters, np.cumsum(sizes)[:-1]), strict=True):
            starts = np.flatnonzero(np.diff(own, prepend=-1))
            pieces += map(walk.take, np.split(np.arange(len(walk)), walk.firsts[starts[1:]]))
            folds += own[starts].tolist()
        return cls(pieces, number(folds))

    def __iter__(self) -> Iterator[int]:
        return iter(range(int(self.fold.max()) + 1))


def shorten(walks: Sequence[Walk], steps: int, shortest: int = 200) -> dict[int, Walk]:
    """About `steps` steps in all, by the walk that they are from: the middles of even choices."""
    sizes = np.array([len(walk.firsts) for walk in walks])
    stride = math.ceil(np.minimum(sizes, shortest).sum() / steps)
    chosen, kept = sorted(range(0, len(walks), stride), key=sizes.__getitem__), {}
    for done, index in enumerate(chosen):
        walk = walks[index]
        count = min(len(walk.firsts), max(steps // (len(chosen) - done), 1))
        edges = np.append(walk.firsts, len(walk))[(len(walk.firsts) - count) // 2 :]
        kept[index], steps = walk.take(slice(edges[0], edges[count])), steps - count
    return dict(sorted(kept.items()))


@dataclass(frozen=True, eq=False)
class Samples:
    """A row for each measured value, so several for a fix. `noise` is NaN if unreported.

    `reference` is the sensor that a time difference names, or `NONE`. A receiver that says where it
    is has a `shift`, (rows, 3), from there to its sensor's position.
    """

    walk: Ints
    time: Floats
    sensor: Ints
    axis: Ints
    value: Floats
    noise: Floats
    reference: Ints
    shift: Floats

    @classmethod
    def of(cls, walks: Sequence[Walk], site: Site) -> Self:
        """The values of these walks, walk after walk, at the times when they were taken.

        Velocities and elevations are left out.
        """
        readings = np.concatenate([walk.readings for walk in walks])
        owners = np.repeat(np.arange(len(walks)), [len(walk) for walk in walks])
        times = np.concatenate([walk.times for walk in walks])
        sensors = readings[:, 0].astype(np.int64)
        kinds = np.array([sensor.kind for sensor in site.sensors])[sensors]
        measured = np.isfinite(readings[:, 3 : 3 + site.dimensions])
        measured[:, 1:] &= (measured[:, 0] & (kinds == "position"))[:, None]
        rows, axes = np.nonzero(measured)
        readings, sensors, kinds = readings[rows], sensors[rows], kinds[rows]
        has_more = np.isfinite(readings[:, 4])
        references = np.where(has_more & (kinds == "tdoa"), readings[:, 4], NONE).astype(np.int64)
        shifts, placed = (
            np.zeros((len(rows), 3)),
            np.array([sensor.unlisted for sensor in site.sensors])[sensors],
        )
        positions = np.array([sensor.position[:2] for sensor in site.sensors])
        shifts[placed, :2] = positions[sensors[placed]] - readings[placed, 4:]
        times = times[rows] - np.array([sensor.latency for sensor in site.sensors])[sensors]
        values = readings[np.arange(len(rows)), 3 + axes]
        return cls(owners[rows], times, sensors, axes, values, readings[:, 2], references, shifts)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Any) -> Self:
        """The table with only these rows."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def channels(self) -> list[Ints]:
        """The rows of each sensor, axis and reference."""
        return [rows for _, rows in groups(number(self.sensor, self.axis, self.reference))]

    @cached_property
    def blocks(self) -> Ints:
        """A number for each channel's stretch of time, within which errors are taken to last."""
        stretch = self.time // BLOCK_SECONDS
        return number(self.walk, self.sensor, self.axis, self.reference, stretch)

    @cached_property
    def repeats(self) -> Any:
        """Which rows have just the value of their channel's last."""
        found = np.zeros(len(self), np.bool_)
        for rows in self.channels:
            found[rows[1:]] = (np.diff(self.value[rows]) == 0) & (np.diff(self.walk[rows]) == 0)
        return found

    @cached_property
    def by_sensor(self) -> dict[int, Ints]:
        """The rows of each sensor that was heard."""
        return dict(groups(self.sensor))

    def true_places(self, walks: Sequence[Walk], latency: float = 0.0) -> Floats:
        """Where the tag was for each row, if stamps are `latency` seconds late."""
        return np.concatenate(
            [walks[walk].true_places(self.time[rows] - latency) for walk, rows in groups(self.walk)]
        )


def located(walks: Sequence[Walk], site: Site, most: int) -> tuple[Samples, Floats]:
    """The samples that have a truth, and their places. Of too many, runs spread evenly are kept."""
    samples = Samples.of(walks, site)
    places = samples.true_places(walks)
    rows = np.flatnonzero(np.isfinite(places[:, 0]))
    rows = rows[np.arange(len(rows)) // (most // 20) % math.ceil(len(rows) / most) == 0]
    return samples.take(rows), places[rows]


@dataclass(frozen=True, eq=False)
class Survey:
    """Samples with their true places and folds, and the site that they are laid out for."""

    site: Site
    folds: Folds
    samples: Samples
    places: Floats

    @classmethod
    def of(cls, site: Site, folds: Folds) -> Self:
        """The folds' samples, or as many as a fit has time for."""
        return cls(site, folds, *located(folds.walks, site, _MOST_SAMPLES))

    def can_judge(self, sensors: Sequence[int]) -> bool:
        """Whether these sensors were heard in two folds, so that one can be left out."""
        return (
            len(set(self.folds.fold[self.samples.walk[np.isin(self.samples.sensor, sensors)]])) > 1
        )

    def training(self, samples: Samples) -> list[Ints]:
        """The rows outside each fold, and then all rows."""
        fold = self.folds.fold[samples.walk]
        return [np.flatnonzero(fold != k) for k in (*self.folds, -1)]


def groups(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, from the least, with its rows in order."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False)


def means(keys: Ints, values: Floats | Ints) -> Floats:
    """The mean of the values under each key, of those that `number` gives."""
    return np.asarray(np.bincount(keys, values) / np.bincount(keys))


def number(*columns: Any) -> Ints:
    """Number the distinct rows of these whole-valued columns from 0, in sorted order."""
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, ranks = np.unique(column, return_inverse=True)
        keys = np.unique(keys * len(distinct) + ranks, return_inverse=True)[1]
    return keys
