"""Stopping at a table that reads without a fault, but would give a wrong track."""

import re
import shlex

import numpy as np

from dbs_service.columns import Floats, ReadingColumns, Rows, group_codes
from dbs_service.errors import UserError
from dbs_service.files.aids import is_course
from dbs_service.files.table import Table, warn_of_one_track
from dbs_service.files.titles import words
from dbs_service.geodesy import on_sphere
from dbs_service.text import printable, quoted

_NAMING = frozenset(
    "id ids tid name ident identifier uid uuid serial mac hex icao callsign registration plate "  # noqa: SIM905
    "vehicle vessel ship boat aircraft flight animal individual bird user person driver rider "
    "player device tracker unit asset".split()
)
# One mover has these too, and its fixes differ with them.
_OF_A_FIX = frozenset(
    "source provider sensor anchor gateway receiver station cell network wifi ssid bssid "  # noqa: SIM905
    "satellites sats quality fix mode type status message msg channel zone room".split()
)
_FEWEST_RETURNS = 3
_FASTEST_IN_DEGREES = 0.004  # A second: an airliner's longitude in the far north.
_SAMPLE = 2000


def check_movers(table: Table, rows: Rows, readings: ReadingColumns) -> None:
    """Stop if the rows of a table with no track column take turns among several movers."""
    order = np.argsort(readings.arrays["t"], kind="stable")
    places = readings.places()
    if (placed := ~np.isnan(places.sum(axis=1))).any():
        order = order[placed[order]]
    points = on_sphere(places[order]) if readings.geographic else places[order]
    suspects = []
    for title, cells in table.others.items():
        names = np.fromiter(map(hash, cells), np.int64, len(cells))[rows[order]]
        if score := _suspicion(set(words(title)), names, points):
            suspects.append((score, len(np.unique(names)), title))
    if suspects:
        _, count, title = max(suspects, key=lambda suspect: suspect[0])
        raise UserError(
            f"{table.path} seems to interleave {count:,} movers, which column {quoted(title)} "
            f"tells apart; add --column {_option('track', title)}, or --column track= if it is "
            "one mover"
        )
    may_be_several = placed.any() and not table.header.dialect.single
    if may_be_several and _leaps_to_and_fro(readings.arrays["t"][order], points):
        raise UserError(
            f"{table.path} seems to interleave several movers, as its fixes leap to and fro, and "
            "no column tells them apart; add one and name it with --column track=TITLE, or give "
            "--column track= if it is one mover"
        )
    warn_of_one_track(table)


def _suspicion(title: set[str], names: Rows, points: Floats) -> float:
    """How well a column explains the rows as several movers, or 0 if it does not.

    Rows must keep returning to a value of it. Unless its title says that it names something, a
    row that returns must also lie far nearer to that value's last row than to the row before.
    """
    by_name = np.argsort(names, kind="stable")
    is_return = (np.diff(names[by_name]) == 0) & (np.diff(by_name) > 1)
    now, last = by_name[1:][is_return], by_name[:-1][is_return]
    distinct = len(np.unique(names))
    if len(now) < max(_FEWEST_RETURNS, distinct / 2) or title & _OF_A_FIX:
        return 0.0
    leap = float(np.median(np.linalg.norm(points[now] - points[now - 1], axis=1)))
    step = float(np.median(np.linalg.norm(points[now] - points[last], axis=1)))
    if np.isnan(leap):
        return float(bool(title & _NAMING))
    share = len(now) / len(names)
    if title & _NAMING:
        is_constant_motion = share > 0.3 and distinct < len(names) / 5 and step < 50 * leap
        return 1 + share if leap > 2 * step or is_constant_motion else 0.0
    # A column that only follows the place, as an altitude does, returns to the very same spot.
    return share if share > 0.1 and leap > 5 * step and (step > 0 or leap > 200) else 0.0


def _leaps_to_and_fro(times: Floats, points: Floats) -> bool:
    """Whether many steps are swift leaps that turn back, to where a recent row has been."""
    if len(times) < 12:
        return False
    now = np.unique(np.linspace(3, len(times) - 2, _SAMPLE).astype(np.intp))
    leaps, onward = points[now] - points[now - 1], points[now + 1] - points[now]
    lengths = np.linalg.norm(leaps, axis=1)
    earlier = now[:, None] - np.arange(2, 130)
    apart = np.linalg.norm(points[earlier.clip(0)] - points[now, None], axis=2)
    apart[earlier < 0] = np.inf
    # Noise lands near some earlier row too, so the more rows are tried, the nearer it must be.
    returns = (lengths > 8 * apart[:, :4].min(axis=1)) | (lengths > 25 * apart.min(axis=1))
    is_swift = lengths > np.maximum(5, 30 * (times[now] - times[now - 1]))
    suspect = returns & is_swift & (np.sum(leaps * onward, axis=1) < 0)
    # The movers may share only a part of the file's time.
    return bool(suspect.mean() > 0.35 or np.convolve(suspect, np.ones(40)).max() > 28)


def check_track_column(table: Table, tracks: list[str], readings: ReadingColumns) -> None:
    """Stop if `track` is what navigators mean by it: the direction of travel."""
    names = set(tracks)
    if len(names) < 5 or table.header.title("track").casefold() != "track":
        return
    if not all(re.fullmatch(r"\d{1,3}(\.\d+)?", name) and float(name) <= 360 for name in names):
        return
    are_measured = len(names) > len(tracks) / 10 and any(float(name) % 1 for name in names)
    if are_measured or is_course(readings, np.array(tracks, dtype=float)):
        title = table.header.title("track")
        raise UserError(
            f"{table.path}: column {quoted(title)} seems to hold a direction in degrees, not the "
            f"names of tracks; add --column {_option('course', title)}, or else --column "
            f"{_option('track', title)}"
        )


def check_metres(table: Table, tracks: list[str], readings: ReadingColumns, outdoors: bool) -> None:
    """Stop if x and y are within the range of degrees, and as metres would all but stand still.

    Indoors a tag may well do that, so there its steps must also be unlike a sensor's jitter.
    """
    if readings.geographic or table.units.get("x") != "" or table.units.get("y") != "":
        return
    times, places, codes = readings.arrays["t"], readings.places(), group_codes(tracks)[1]
    order = np.lexsort((times, codes))
    order = order[~np.isnan(places[order].sum(axis=1))]
    steps = np.linalg.norm(np.diff(places[order], axis=0), axis=1)
    spans = np.diff(times[order])
    moves = (np.diff(codes[order]) == 0) & (spans > 0) & (steps > 0)
    if moves.sum() < 2:
        return
    widest, tallest = abs(places[order]).max(axis=0)
    if min(widest, tallest) > 90 or max(widest, tallest) > 360:
        return
    speed = np.percentile(steps[moves] / spans[moves], 90 if outdoors else 99)
    step = np.median(steps[moves])
    is_no_jitter = step < 2e-4 or np.ptp(places[order], axis=0).max() > 15 * step
    if speed < _FASTEST_IN_DEGREES and (outdoors or is_no_jitter):
        x, y = table.header.title("x"), table.header.title("y")
        lon, lat = (y, x) if tallest > 90 else (x, y)
        raise UserError(
            f"{table.path}: {quoted(x)} and {quoted(y)} look like degrees, not metres; add "
            f"--column {_option('lon', lon)} --column {_option('lat', lat)}, or if they are "
            f"metres, --column {_option('x', x)}"
        )


def _option(column: str, title: str) -> str:
    return shlex.quote(f"{column}={printable(title)}")
