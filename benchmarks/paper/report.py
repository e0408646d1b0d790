"""The findings as Markdown."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from benchmarks.paper.estimators import DEFAULT, FILTERS, KALMAN, PAPER_SMOOTHERS, label
from benchmarks.paper.scores import LAST_STEPS, LOST_METRES, Results, Scores, rms
from benchmarks.paper.studies import DEFAULT_EFFORT, Findings
from dbs_core._arrays import Floats

Row = Sequence[str]


def report(found: Findings) -> str:
    sections = (_claims, _wide, _first, _second, _vague_start, _defaults, _growth, _joint)
    return "\n\n".join(section(found) for section in sections) + "\n"


def _section(title: str, note: str, head: Row, rows: Iterable[Row]) -> str:
    table = (f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
    return "\n".join([f"### {title}", "", note, "", *table])


def _median(values: Floats) -> str:
    value = float(np.median(values))
    if value >= 1e6:
        return "over 10⁶"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _milliseconds(scores: Scores) -> str:
    return f"{1e3 * np.median(scores.seconds):,.0f}"


def _gain(filtered: Floats, smoothed: Floats) -> str:
    return f"{1 - rms(smoothed) / rms(filtered):.1%}"


def _gains(scores: Scores) -> tuple[str, str]:
    linear = _gain(scores.filtered_linear, scores.linear)
    return linear, _gain(scores.filtered_nonlinear, scores.nonlinear)


def _ratio(results: Results, column: str, above: str, below: str) -> float:
    first, second = (np.median(getattr(results[name], column)) for name in (above, below))
    return float(first / second)


def _claims(found: Findings) -> str:
    note = (
        "Ratios are of medians over runs. A time has two figures: with the first model's constant "
        "matrices shared by all particles, and (in brackets) with a copy for each particle."
    )
    return _section("The paper's claims", note, ("claim", "paper", "here"), _claim_rows(found))


def _claim_rows(found: Findings) -> Iterator[Row]:
    first, second, runs = found.first, found.second, found.size.runs
    for name in PAPER_SMOOTHERS:
        yield (
            f"{name} gains over its filter, x_L and x_N",
            "24%, 23%",
            ", ".join(_gains(first[name])),
        )
    yield "SPS gains over MPF, x_L and x_N", "24%, 14%", ", ".join(_gains(first["SPS"]))
    for above, below, claim in (("SDBSA", "DBSA", "1.03"), ("SPS", "SDBSA", "1.11")):
        yield f"RMSE_N, {above} / {below}", claim, f"{_ratio(first, 'nonlinear', above, below):.2f}"
    for above, below, claim in (
        ("DBF", "MPF", "0.55"),
        ("DBSA", "Alg-L", "0.85"),
        ("DBSA", "RBSS", "0.48"),
        ("SDBSA", "SPS", "0.57"),
        ("DDBSA", "DBSA", "0.945"),
        ("SDDBSA", "SDBSA", "0.932"),
    ):
        ratios = (_ratio(results, "seconds", above, below) for results in (first, found.unshared))
        yield f"time, {above} / {below}", claim, "{:.2f} ({:.2f})".format(*ratios)
    for name, claim in (("MPF", "often"), ("SDBF", "often"), ("DBF", "no")):
        yield f"second model: {name} diverges", claim, f"{second[name].lost} of {runs} runs"
    ratio = _ratio(second, "nonlinear", "SDBSA", "DBSA")
    yield "second model: RMSE_N, SDBSA / DBSA", "1.31", f"{ratio:.2f}"


def _wide(found: Findings) -> str:
    particles, trajectories = found.size.wide
    note = (
        f"B depends on x_N. {particles} particles, {trajectories} trajectories, medians of "
        f"{found.size.sweep_runs} runs. Each cell is the ratio of times, then of RMSE_N."
    )
    pairs = (("DBF", "MPF"), ("DBSA", "Alg-L"), (DEFAULT, "Alg-L"))
    head = ("D_L", *(f"{'default' if a == DEFAULT else a} / {b}" for a, b in pairs))

    def cell(results: Results, pair: tuple[str, str]) -> str:
        return ", ".join(f"{_ratio(results, key, *pair):.2f}" for key in ("seconds", "nonlinear"))

    rows = ((str(n), *(cell(results, p) for p in pairs)) for n, results in found.wide.items())
    return _section("Many linear states", note, head, rows)


def _first(found: Findings) -> str:
    effort = found.size.first
    note = (
        f"{effort.particles} particles, {effort.trajectories} trajectories, medians of "
        f"{found.size.runs} runs. A gain is over the method's own filter, with all runs pooled."
    )
    head = ("method", "RMSE_L, mm/s", "RMSE_N, mm", "gain, x_L", "gain, x_N", "NEES", "ms", "MB")
    rows = (
        (
            label(name),
            _median(1e3 * scores.linear),
            _median(1e3 * scores.nonlinear),
            *(("", "") if name in FILTERS else _gains(scores)),
            _median(scores.nees),
            _milliseconds(scores),
            f"{found.memory[effort.particles][name] / 1e6:.1f}",
        )
        for name, scores in found.first.items()
    )
    return _section("First model", note, head, rows)


def _tracking(title: str, note: str, results: Results) -> str:
    head = ("method", "RMSE_L, m/s", "RMSE_N, m", "NEES", "lost runs", "ms")
    rows = (
        (label(name), *map(_median, (s.linear, s.nonlinear, s.nees)), str(s.lost), _milliseconds(s))
        for name, s in results.items()
    )
    return _section(title, note, head, rows)


def _second(found: Findings) -> str:
    particles, trajectories = found.size.second
    note = (
        f"The start is known to 1 m. {particles} particles, {trajectories} trajectories, medians "
        f"of {found.size.runs} runs. A run is lost if RMSE_N over its last {LAST_STEPS} steps is "
        f"above {LOST_METRES:g} m."
    )
    return _tracking("Second model", note, found.second)


def _vague_start(found: Findings) -> str:
    note = f"{DEFAULT_EFFORT.particles} particles, medians of {found.size.more_runs} runs."
    return _tracking("Second model, with the start known to 50 m", note, found.vague_start)


def _defaults(found: Findings) -> str:
    note = f"Medians of {found.size.runs} runs."
    head = ("model", f"RMSE_N, default / {KALMAN}", "NEES", "NEES of x_N")
    rows = (
        (
            model,
            f"{_ratio(results, 'nonlinear', DEFAULT, KALMAN):.3f}",
            _median(results[DEFAULT].nees),
            _median(results[DEFAULT].nonlinear_nees),
        )
        for model, results in found.defaults.items()
    )
    return _section("Default settings on both models", note, head, rows)


def _growth(found: Findings) -> str:
    particles, trajectories = found.size.growth
    note = (
        f"{particles} particles, {trajectories} trajectories for Alg-L, medians of "
        f"{found.size.more_runs} runs."
    )
    head = ("method", "RMSE_L", "RMSE_N", "RMSE_N / Alg-L's", "NEES", "time / Alg-L's")
    rows = (
        (
            label(name),
            _median(scores.linear),
            _median(scores.nonlinear),
            f"{_ratio(found.growth, 'nonlinear', name, 'Alg-L'):.2f}",
            _median(scores.nees),
            f"{_ratio(found.growth, 'seconds', name, 'Alg-L'):.2f}",
        )
        for name, scores in found.growth.items()
    )
    return _section("Growth model", note, head, rows)


def _joint(found: Findings) -> str:
    note = (
        f"{found.size.paths:,} trajectories of the `extrinsic` exchange on each linear test model. "
        "Each covariance between two steps is compared with the exact one, in standard errors: "
        "exact sampling gives a typical error of 1 and a largest of about 4."
    )
    head = ("method", "typical error", "largest", "largest if steps were drawn independently")
    rows = ((name.upper(), *(f"{e:.2f}" for e in errors)) for name, errors in found.joint.items())
    return _section("Sampled trajectories", note, head, rows)
