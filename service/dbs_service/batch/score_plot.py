"""The picture of a score: the paths to scale, and the error against what was claimed."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbs_service.batch.figures import MOST_NAMED, figure_in
from dbs_service.scoring import ELLIPSE_95, Errors
from dbs_service.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRUTH = "0.65"


def write_plot(path: Path, tracks: Mapping[str, Errors], title: str) -> None:
    """Draw the scored tracks, in the format of the file's suffix."""
    with figure_in(path, title) as figure:
        plan, history = figure.subplots(1, 2, width_ratios=(1, 1.15))
        _draw_paths(plan, tracks)
        _draw_errors(history, tracks)


def _draw_paths(axes: "Axes", tracks: Mapping[str, Errors]) -> None:
    truths = [axes.plot(*errors.truth.T, color=_TRUTH, lw=3)[0] for errors in tracks.values()]
    lines = [
        axes.plot(*(errors.truth + errors.offsets).T, color=f"C{number}", lw=1)[0]
        for number, errors in enumerate(tracks.values())
    ]
    names = [printable(name, 24) for name in tracks][:MOST_NAMED]
    axes.legend([truths[0], *lines[:MOST_NAMED]], ["truth", *names], loc="upper right")
    axes.set(xlabel="x (m)", ylabel="y (m)", title="Path")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_errors(axes: "Axes", tracks: Mapping[str, Errors]) -> None:
    start = min(errors.t[0] for errors in tracks.values())
    top = 1e-6  # A track's first ellipses can be huge, so they do not set the scale.
    for number, errors in enumerate(tracks.values()):
        elapsed, (xx, xy, yy) = errors.t - start, errors.covariance.T
        axes.plot(elapsed, errors.distances, color=f"C{number}", lw=1)
        largest_variance = np.maximum((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy), 0)
        if np.isfinite(largest_variance).any():
            reach = np.sqrt(ELLIPSE_95 * largest_variance)
            label = None if axes.collections else "long half-axis of the 95% ellipse"
            axes.fill_between(elapsed, reach, color=f"C{number}", alpha=0.15, lw=0, label=label)
            top = max(top, float(np.nanpercentile(reach, 90)))
        top = max(top, float(errors.distances.max()))
    if axes.collections:
        axes.legend(loc="upper right")
    axes.margins(x=0)
    axes.set(xlabel="time since the first estimate (s)", ylabel="2-D error (m)", title="Error")
    axes.set_ylim(0, 1.15 * top)
