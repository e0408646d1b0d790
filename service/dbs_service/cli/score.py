"""`dbsmooth score`: compare tracks with the truth."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dbs_service.cli._common import note, option, say
from dbs_service.cli._tables import ColumnOption, TimezoneOption, parse_columns
from dbs_service.errors import UserError
from dbs_service.files.atomic import refuse_to_overwrite
from dbs_service.text import counted, listed, printable, quoted
from dbs_service.timestamps import TimeError, parse_time, time_zone

if TYPE_CHECKING:
    from dbs_service.files.truth import Trajectory
    from dbs_service.scoring import Score

    Pairs = dict[str, tuple[Trajectory, Trajectory]]


def score(
    tracks: Annotated[Path, typer.Argument(help="Estimates, as `smooth` writes them.")],
    truth: Annotated[Path, typer.Argument(help="A track file, or CSV of t, track, x, y and z.")],
    start: Annotated[
        str | None, option("--start", metavar="TIME", help="Score no estimate before this.")
    ] = None,
    end: Annotated[
        str | None, option("--end", metavar="TIME", help="Score no estimate after this.")
    ] = None,
    truth_shift: Annotated[
        float, option("--truth-shift", metavar="SECONDS", help="Add this to the truth's times.")
    ] = 0.0,
    timezone: TimezoneOption = None,
    plot: Annotated[
        Path | None, option("--plot", help="Draw paths and errors to a PNG, SVG or PDF file.")
    ] = None,
    as_json: Annotated[bool, option("--json", help="Print the figures as JSON.")] = False,
    column: ColumnOption = None,
) -> None:
    """Compare tracks with the truth: RMSE, percentiles and ellipse coverage."""
    from dbs_service.batch.score_plot import write_plot
    from dbs_service.files.truth import read_tracks, read_truth
    from dbs_service.scoring import compare, summarise

    zone, window = _zone_and_window(timezone, start, end)
    if not math.isfinite(truth_shift):
        raise UserError(f"--truth-shift is {truth_shift}; give seconds")
    true = read_truth(truth, zone, columns=parse_columns(column))
    pairs = _pair(read_tracks(tracks, zone), true, tracks, truth)
    compared = {
        name: compare(*pair, window=window, truth_shift=truth_shift) for name, pair in pairs.items()
    }
    errors = {name: found for name, found in compared.items() if len(found.t)}
    if not errors:
        raise UserError(_no_overlap(pairs, tracks, truth, windowed=bool(start or end)))
    if len(errors) < len(pairs):
        note(f"Not scored, with no time in common: {listed(n for n in pairs if n not in errors)}")
    scores = {name: summarise([found]) for name, found in errors.items()}
    overall = summarise(list(errors.values()))
    if plot is not None:
        refuse_to_overwrite(plot, (tracks, truth))
        write_plot(plot, errors, _headline(overall))
    if as_json:
        say(json.dumps(asdict(overall) | {"tracks": {n: asdict(s) for n, s in scores.items()}}))
    else:
        _print_table(scores, overall, sum(len(pair[0].t) for pair in pairs.values()))


def _zone_and_window(
    timezone: str | None, start: str | None, end: str | None
) -> tuple[tzinfo | None, tuple[float, float]]:
    flag = "--timezone"
    try:
        zone, flag = time_zone(timezone), "--start"
        first, flag = -math.inf if start is None else parse_time(start, zone), "--end"
        last = math.inf if end is None else parse_time(end, zone)
    except TimeError as error:
        raise UserError(f"{flag}: {error}") from None
    if first > last:
        raise UserError("--start is after --end; swap them")
    return zone, (first, last)


def _pair(
    estimated: "dict[str, Trajectory]", true: "dict[str, Trajectory]", tracks: Path, truth: Path
) -> "Pairs":
    """Tracks are matched by name. If each file holds only one, they match whatever their names."""
    if len(estimated) == len(true) == 1:
        ((name, estimates),), ((true_name, path),) = estimated.items(), true.items()
        if name != true_name:
            note(f"Comparing track {quoted(name)} with the only true one, {quoted(true_name)}.")
        return {name: (estimates, path)}
    pairs = {name: (estimates, true[name]) for name, estimates in estimated.items() if name in true}
    if not pairs:
        raise UserError(
            f"{tracks} holds {listed(estimated)}, but {truth} holds {listed(true)}; "
            "give the truth a column `track` with the same names"
        )
    for lacking, names in (("truth", estimated), ("estimates", true)):
        if unmatched := [name for name in names if name not in pairs]:
            note(f"Not scored, with no {lacking}: {listed(unmatched)}")
    return pairs


def _no_overlap(pairs: "Pairs", tracks: Path, truth: Path, *, windowed: bool) -> str:
    spans = [
        f"{path} runs from {min(p.t[0] for p in paths):.3f} to {max(p.t[-1] for p in paths):.3f}"
        for path, paths in zip((tracks, truth), zip(*pairs.values(), strict=True), strict=True)
    ]
    remedy = "--start and --end are times on that clock" if windowed else "see --truth-shift"
    return f"no estimate can be scored: {' and '.join(spans)}; {remedy}"


def _headline(overall: "Score") -> str:
    line = f"RMSE {overall.rmse:.4f} m"
    if overall.coverage is not None:
        line += f"; the 95% ellipse holds the truth {overall.coverage:.1%} of the time"
    return line


def _print_table(scores: "Mapping[str, Score]", overall: "Score", total: int) -> None:
    say(_headline(overall))
    say()
    named = [(printable(name, 40), figures) for name, figures in scores.items()]
    named += [("(all)", overall)] * (len(scores) > 1)
    rows = [["track", "estimates", "RMSE", "median", "p95", "max", "3-D RMSE", "coverage"]]
    for name, figures in named:
        metres = figures.rmse, figures.median, figures.p95, figures.max, figures.rmse_3d
        coverage = "" if figures.coverage is None else f"{figures.coverage:.1%}"
        cells = ("" if value is None else f"{value:.3f}" for value in metres)
        rows.append([name, str(figures.estimates), *cells, coverage])
    names, *columns = (column for column in zip(*rows, strict=True) if any(column[1:]))
    widths = [max(map(len, column)) for column in (names, *columns)]
    for name, *row in zip(names, *columns, strict=True):
        say("  ".join((name.ljust(widths[0]), *map(str.rjust, row, widths[1:]))))
    if left_out := total - overall.estimates:
        say(f"\nLeft out: {counted(left_out, 'estimate')} outside the truth's times or the window.")
