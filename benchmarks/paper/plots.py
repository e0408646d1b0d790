"""The findings against the number of particles."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.paper.estimators import DEFAULT, FILTERS, KALMAN, label
from benchmarks.paper.scores import Results, Scores
from benchmarks.paper.studies import PLOTTED, PLOTTED_SECOND, Findings

_STYLES = {
    "MPF": ("#56b4e9", "v"),
    "Alg-L": ("#0072b2", "s"),
    "RBSS": ("#cc79a7", "D"),
    "SPS": ("#7b5ea7", "x"),
    "DBF": ("#b59a00", "^"),
    "DBSA": ("#d55e00", "P"),
    "SDBSA": ("#e69f00", "+"),
    DEFAULT: ("#009e73", "o"),
    KALMAN: ("#222222", ""),
}
Curves = dict[int, dict[str, float]]


def save_plots(found: Findings, folder: Path) -> list[Path]:
    first, second = found.first_sweep, found.second_sweep
    memory = {n: {name: row[name] / 1e6 for name in PLOTTED} for n, row in found.memory.items()}
    first_panels = {
        "RMSE_L, mm/s": _medians(first, lambda scores: 1e3 * scores.linear),
        "RMSE_N, mm": _medians(first, lambda scores: 1e3 * scores.nonlinear),
        "CPU time, ms": _medians(first, lambda scores: 1e3 * scores.seconds),
        "peak memory, MB": memory,
    }
    second_panels = {
        "RMSE_N, m": _medians(second, lambda scores: scores.nonlinear),
        "CPU time, ms": _medians(second, lambda scores: 1e3 * scores.seconds),
    }
    paths = []
    for model, panels, names in (
        ("first", first_panels, PLOTTED),
        ("second", second_panels, PLOTTED_SECOND),
    ):
        title = f"The {model} model: medians of {found.size.sweep_runs} runs"
        paths.append(folder / f"paper-{model}-model.png")
        _figure(title, panels, names).savefig(paths[-1], dpi=90)
    return paths


def _medians(sweep: dict[int, Results], column: Callable[[Scores], np.ndarray]) -> Curves:
    return {
        count: {name: float(np.median(column(scores))) for name, scores in results.items()}
        for count, results in sweep.items()
    }


def _figure(title: str, panels: dict[str, Curves], names: tuple[str, ...]) -> Figure:
    rows = len(panels) // 2
    figure = Figure(figsize=(10, 0.6 + 2.9 * rows), layout="constrained")
    for axes, (quantity, curves) in zip(figure.subplots(rows, 2).flat, panels.items(), strict=True):
        _panel(axes, quantity, curves, names)
    figure.suptitle(title)
    figure.legend(handles=figure.axes[0].lines, loc="outside right center", frameon=False)
    return figure


def _panel(axes: Axes, quantity: str, curves: Curves, names: tuple[str, ...]) -> None:
    for name in names:
        colour, marker = _STYLES[name]
        dashes = ":" if name == KALMAN else "--" if name in FILTERS else "-"
        values = [row[name] for row in curves.values()]
        axes.plot(list(curves), values, dashes, color=colour, marker=marker, label=label(name))
    axes.set(xlabel="particles", ylabel=quantity, xticks=list(curves))
    axes.grid(alpha=0.3)
    if not quantity.startswith("RMSE"):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
