"""What a fit offers for receivers of signal strength: a law, maps, errors, and where tags are."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting._maps import Grid, Heard, Shape, Signals
from dbs_core.fitting._motion import offer_motion
from dbs_core.fitting._residuals import adopted, changed
from dbs_core.fitting._selection import Selection
from dbs_core.fitting._silences import silences
from dbs_core.fitting._trials import Runner
from dbs_core.fitting._validation import Validation
from dbs_core.fitting.walks import Folds, Samples, Survey, Walk
from dbs_core.tracking._grid.model import NEAR_FIELD
from dbs_core.tracking._grid.obstacles import obstacle_loss
from dbs_core.tracking.site import SignalMap, Site

_OTHER_TAGS = 2.0  # The dB by which tags of one make differ in power.
_NOISE_NOTCH = 1.5
_LEAST_SPREAD = 1.0  # Metres. One spot's shadows would pass for offsets in every fold.
_LATER = math.sqrt(2.0)  # A later walk's bearer casts as much shadow again.
_CENSUS = 100  # From so many tracks on, a recording shows where tags are, not where someone walked.
_USUAL_ODDS = 30.0  # Of a place where tags are usually seen, over one where none was.


def is_on_grid(site: Site) -> bool:
    """Whether the grid tracker follows this site's tags."""
    return all(sensor.kind == "rssi" for sensor in site.sensors)


def offer_signals(
    chosen: Selection, survey: Survey, family: Sequence[int], walks: Sequence[Walk]
) -> Shape | None:
    """Offer each part in turn, and give the shape of the maps, unless all is from one spot."""
    raw = _signals(survey)
    if math.sqrt(raw.places[:, :2].var(axis=0).sum()) < _LEAST_SPREAD:
        return None
    clear = _without_obstacles(raw)
    shape, fits = _fit_folds(survey, clear)
    pairs = list(zip(chosen.sites, fits, strict=True))
    chosen.offer("laws", [_with_law(site, fit, family) for site, fit in pairs])
    bare = [_with_errors(site, fit, shape, family) for site, fit in pairs]
    chosen.offer("laws", bare)
    has_storeys = len(survey.site.floors) > 1  # A map has none.
    if not has_storeys and clear is not raw:
        shape, fits = _fit_folds(survey, raw)

    def offer_maps() -> None:
        if has_storeys or chosen.verdicts.get("maps"):
            return
        pairs = list(zip(chosen.sites, fits, strict=True))
        mapped = [_with_maps(_with_errors(site, fit, shape, family), fit) for site, fit in pairs]
        rival = [replace(site, motion=chosen.sites[-1].motion) for site in bare]
        if chosen.offer("maps", mapped, rival):
            chosen.verdicts["laws"] = True

    offer_maps()
    if is_on_grid(survey.site):
        if len(survey.folds.walks) >= _CENSUS:
            _offer_presence(chosen, survey.folds, shape.length)
        offer_motion(chosen, walks)
        if chosen.verdicts.get("motion"):  # Fine maps need a motion that can follow them.
            offer_maps()
    chosen.turn("errors", partial(_turn_noise, family))
    return shape


def in_other_places(
    runner: Runner, walks: Sequence[Walk], chosen: Selection, shape: Shape
) -> tuple[Validation, list[Site]] | None:
    """Each quarter of the floor, and the chosen site with laws and maps from the other three.

    None if all signal strengths are from one place.
    """
    given = chosen.given[-1]
    family = [index for index, sensor in enumerate(given.sensors) if sensor.kind == "rssi"]
    fitted = replace(chosen.sites[-1], presence=given.presence)
    survey = Survey.of(adopted(given, fitted, family, "latency"), Folds.in_place(walks))
    if not survey.can_judge(family):
        return None
    signals = _signals(survey)
    fits = (signals.take(rows).fit(shape) for rows in survey.training(signals.samples)[:-1])
    sites = [_with_maps(_with_law(fitted, fit, family), fit) for fit in fits]
    return Validation.of(runner, survey.folds), sites


def _signals(survey: Survey) -> Signals:
    """The survey's signal strengths, and the silences of the listed receivers."""
    site = survey.site
    receivers = [i for i in survey.samples.by_sensor if site.sensors[i].kind == "rssi"]
    rows = np.isin(survey.samples.sensor, receivers)
    heard, places = survey.samples.take(rows), survey.places[rows]
    silent, there = silences(heard, places, [i for i in receivers if not site.sensors[i].unlisted])
    both = Samples(
        *(np.concatenate([getattr(s, f.name) for s in (heard, silent)]) for f in fields(Samples))
    )
    places = np.concatenate([places, there])
    if is_on_grid(site):  # It blunts the law as a difference in height would.
        above = places[:, 2] - np.array([s.position[2] for s in site.sensors])[both.sensor]
        both.shift[:, 2] = np.hypot(above, NEAR_FIELD) - above
    site = changed(site, {index: {"signal_map": None} for index in receivers})
    return Signals(site, both, places, np.arange(len(both)) >= len(heard))


def _without_obstacles(signals: Signals) -> Signals:
    """With what the grid tracker takes walls and slabs to cost given back."""
    site, values = signals.site, signals.samples.value.copy()
    if not is_on_grid(site) or not (site.floors or site.zones):
        return signals
    for index, rows in signals.samples.by_sensor.items():
        if not site.sensors[index].unlisted:
            values[rows] += obstacle_loss(site, site.sensors[index].position, signals.places[rows])
    return replace(signals, samples=replace(signals.samples, value=values))


def _fit_folds(survey: Survey, signals: Signals) -> tuple[Shape, list[Heard]]:
    shape = signals.shape()
    return shape, [signals.take(rows).fit(shape) for rows in survey.training(signals.samples)]


def _with_law(site: Site, heard: Heard, family: Sequence[int]) -> Site:
    """Any old map of a receiver that was heard goes."""
    return adopted(site, heard.site, family, "offset", "exponent", "signal_map")


def _with_errors(site: Site, heard: Heard, shape: Shape, family: Sequence[int]) -> Site:
    """With the law, and the errors that it leaves."""
    changes: dict[int, dict[str, Any]] = {}
    for index in family:
        sensor = heard.site.sensors[index]
        is_measured = index in heard.maps and not sensor.unlisted
        changes[index] = {
            "shared_drift": min(sensor.shared_drift, _OTHER_TAGS),
            "scale_error": min(sensor.scale_error, heard.error / sensor.exponent),
            "noise": shape.noise,
            "drift": shape.drift,
            "hidden_bias": math.hypot(_LATER * shape.shadow, 0.0 if is_measured else shape.offset),
        }
    return changed(_with_law(site, heard, family), changes)


def _with_maps(site: Site, heard: Heard) -> Site:
    listed = (index for index in heard.maps if not site.sensors[index].unlisted)
    return changed(site, {index: {"signal_map": heard.maps[index]} for index in listed})


def _turn_noise(family: Sequence[int], site: Site, up: bool) -> Site:
    factor = _NOISE_NOTCH if up else 1.0 / _NOISE_NOTCH
    return changed(site, {i: {"noise": factor * site.sensors[i].noise} for i in family})


def _offer_presence(chosen: Selection, folds: Folds, length: float) -> None:
    """A kernel density of where the tracks were, each counting once."""
    places = np.concatenate(
        [walk.true_places(walk.times[[len(walk) // 2]]) for walk in folds.walks]
    )
    known = np.isfinite(places[:, 0])
    grid = Grid.around(places[known, :2], length)

    def presence(places: Floats) -> SignalMap:
        density = np.exp(-2.0 * (grid.distances(places[:, :2]) / grid.spacing) ** 2).sum(axis=0)
        usual = density @ density / density.sum()
        values = grid.filled(np.log1p(_USUAL_ODDS * density / usual), 1)
        return SignalMap(grid.corner, grid.spacing, values)

    maps = (presence(places[known & (folds.fold != k)]) for k in (*folds, -1))
    pairs = zip(chosen.sites, maps, strict=True)
    chosen.offer("presence", [replace(site, presence=each) for site, each in pairs])
