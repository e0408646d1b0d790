"""A matplotlib figure that ends up in a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbs_service.errors import UserError
from dbs_service.files.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 8
_FORMATS = (".png", ".svg", ".pdf")
_STYLE: Any = {
    "text.parse_math": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "axes.formatter.useoffset": False,
    "agg.path.chunksize": 10_000,
}


def check_plot(path: Path) -> None:
    """Stop if no picture could be drawn to this file."""
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"--plot {path}: end the name in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise UserError("--plot needs matplotlib; run `pip install matplotlib`")


@contextmanager
def figure_in(path: Path, title: str) -> Iterator["Figure"]:
    """A figure to draw on, which is then saved in the format of the file's suffix."""
    check_plot(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE):
        figure = Figure(figsize=(13, 5.5), layout="constrained")
        yield figure
        figure.suptitle(title)
        with atomic_write(path) as stream:
            figure.savefig(stream, format=path.suffix.lower()[1:], dpi=120)
