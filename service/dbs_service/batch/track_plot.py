"""The picture of a smoothed file: its fixes, its paths, and what was judged wild."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dbs_service.batch.figures import MOST_NAMED, figure_in
from dbs_service.batch.tally import Tally
from dbs_service.columns import Floats, ReadingColumns, Rows
from dbs_service.config import Config, resolve
from dbs_service.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 100_000
_FIXES: dict[str, Any] = {"color": "0.6", "marker": ".", "ms": 4, "ls": "", "rasterized": True}
_WILD: dict[str, Any] = {"color": "C3", "marker": "x", "ms": 6, "ls": "", "zorder": 3}
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")
_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))


def write_track_plot(
    path: Path, config: Config, tracks: Mapping[str, ReadingColumns], tally: Tally, title: str
) -> None:
    """Draw the paths that `tally` kept, over the readings, and each track's speed beside them."""
    paths = {track: np.vstack(parts) for track, parts in tally.paths.items()}
    in_degrees = config.site.origin is None and all(tracks[name].geographic for name in paths)
    middle = next(iter(paths.values()))[-1, 4:]

    def flat(places: Floats) -> Floats:
        """Longitude first, with no seam at the antimeridian."""
        return np.column_stack(
            ((places[:, 1] - middle[1] + 180) % 360 + middle[1] - 180, places[:, 0])
        )

    def fixes_of(readings: ReadingColumns) -> Floats:
        if in_degrees or not readings.geographic or (frame := config.site.frame) is None:
            return flat(readings.places()) if in_degrees else readings.of_fixes("x", "y")
        projected = frame.points(readings.places())
        return np.where(np.isnan(projected), readings.of_fixes("x", "y"), projected)

    with figure_in(path, title) as figure:
        plan, history = figure.subplots(1, 2, width_ratios=(1.4, 1))
        stride = sum(map(len, tracks.values())) // _MOST_POINTS + 1
        lines, fixes, wild = [], [], []
        for track, rows in paths.items():
            line = flat(rows[:, 4:]) if in_degrees else rows[:, 1:3]
            lines.append(line)
            fixes.append(fixes_of(tracks[track].take(slice(None, None, stride))))
            judged = tracks[track].take(_rows_of(tally.wild_readings.get(track, []), tracks[track]))
            # A range or a signal has no place, so it is marked where the track then was.
            on_path = line[_nearest(rows[:, 0], judged.arrays["t"])]
            wild.append(np.where(np.isnan(own := fixes_of(judged)), on_path, own))
        sensors = [s.position[:2] for s in config.sensors.values() if s.position and not in_degrees]
        _draw_plan(plan, dict(zip(paths, lines, strict=True)), fixes, wild, sensors)
        if config.zones:
            _draw_zones(plan, config, lambda ring: flat(ring[:, ::-1]) if in_degrees else ring)
        labels = ("longitude", "latitude") if in_degrees else ("x (m)", "y (m)")
        plan.set(xlabel=labels[0], ylabel=labels[1], title="Path")
        squeeze = max(np.cos(np.radians(middle[0])), 0.01) if in_degrees else 1.0
        plan.set_aspect(1 / squeeze, adjustable="datalim")
        plan.locator_params(axis="x", nbins=6)
        _draw_speeds(history, paths)


def _draw_plan(
    axes: "Axes",
    lines: Mapping[str, Floats],
    fixes: list[Floats],
    wild: list[Floats],
    sensors: list[tuple[float, ...]],
) -> None:
    """A fix that lies far off would shrink the path to a dot, so it is only counted."""
    everything = np.vstack(list(lines.values()))
    low, high = np.nanmin(everything, axis=0), np.nanmax(everything, axis=0)
    all_fixes, all_wild = np.vstack(fixes), np.vstack(wild)
    all_fixes = all_fixes[~np.isnan(all_fixes[:, 0])]
    distances = abs(all_fixes - (low + high) / 2).max(axis=1)
    reach = 2 * max((high - low).max(), np.percentile(distances, 90) if len(distances) else 0)
    is_near = abs(all_wild - (low + high) / 2).max(axis=1) <= reach
    named = {}
    if len(all_fixes):
        named["fixes"] = axes.plot(*all_fixes[distances <= reach].T, **_FIXES)[0]
    if sensors:
        named["sensors"] = axes.plot(*np.transpose(sensors), "k^")[0]
    if len(all_wild):
        beyond = f" ({np.sum(~is_near):,} off the map)" * (not is_near.all())
        named[f"judged wild{beyond}"] = axes.plot(*all_wild[is_near].T, **_WILD)[0]
    drawn = [
        axes.plot(*line.T, color=_COLOURS[number % len(_COLOURS)], lw=1.3)[0]
        for number, line in enumerate(lines.values())
    ]
    names = [printable(name, 24) for name in lines] if len(lines) <= MOST_NAMED else []
    axes.legend([*named.values(), *drawn[: len(names)]], [*named, *names], fontsize="small")


def _draw_zones(axes: "Axes", config: Config, place: Callable[[Floats], Floats]) -> None:
    """Their outlines, as far as they lie among the paths."""
    import shapely
    from matplotlib.collections import LineCollection

    from dbs_service.config.zone_shapes import shape_of

    shapes = [shape_of(zone, config.site.frame) for zone in resolve.zones(config)]
    rings = [
        place(shapely.get_coordinates(r)) for r in shapely.get_rings(shapely.get_parts(shapes))
    ]
    axes.add_collection(
        LineCollection(rings, colors="0.4", linewidths=0.8, zorder=1), autolim=False
    )


def _draw_speeds(axes: "Axes", paths: Mapping[str, Floats]) -> None:
    times = np.concatenate([rows[:, 0] for rows in paths.values()])
    start, span = np.nanmin(times), np.nanmax(times) - np.nanmin(times)
    unit, size = next((each for each in _TIME_UNITS if span > 3 * each[1]), _TIME_UNITS[-1])
    for number, rows in enumerate(paths.values()):
        colour = _COLOURS[number % len(_COLOURS)]
        axes.plot((rows[:, 0] - start) / size, rows[:, 3], color=colour, lw=1)
    axes.set(xlabel=f"time since the first estimate ({unit})", ylabel="m/s", title="Speed")
    axes.set_ylim(bottom=0)


def _rows_of(judged: list[tuple[float, str]], readings: ReadingColumns) -> Rows:
    """The rows of the readings that have these times and sensors."""
    times, sensors = readings.arrays["t"], readings.arrays.get("sensor")
    found = [np.empty(0, np.intp)]
    for sensor in {sensor for _, sensor in judged}:
        rows = np.empty(0, np.intp) if sensors is None else np.flatnonzero(sensors == sensor)
        rows = rows if len(rows) else np.arange(len(times))
        wanted = np.array([t for t, other in judged if other == sensor])
        found.append(rows[_nearest(times[rows], wanted)])
    return np.concatenate(found)


def _nearest(times: Floats, wanted: Floats) -> Rows:
    """For each wanted time, the row whose time is nearest."""
    order = np.argsort(times)[: np.count_nonzero(~np.isnan(times))]
    return order[np.searchsorted((times[order][1:] + times[order][:-1]) / 2, wanted)]
