"""What a step leaves for the backward pass, as bytes: its record, its rows, modes and edges."""

from typing import Any

import numpy as np

from dbs_core._jit import kernel
from dbs_core._views import move, records
from dbs_core.tracking._model import MOST_MODES
from dbs_core.tracking._records import EDGE, MODE, ROW, STEP, TRELLIS_TYPES, Record, Trellis

MOST_VALUES = 3
"""In a reading, and so its rows."""
_STEP, _ROW, _MODE, _EDGE = (dtype.itemsize for dtype in TRELLIS_TYPES)


def most_bytes(readings: int) -> int:
    """The size of the largest trace with so many readings."""
    return _STEP + readings * MOST_VALUES * _ROW + MOST_MODES * (_MODE + MOST_MODES * _EDGE)


def blank_trellis(size: int) -> Trellis:
    """Room for any traces of so many bytes in all. Untouched pages cost no memory."""
    return Trellis(*(np.empty(size // dtype.itemsize + 1, dtype) for dtype in TRELLIS_TYPES))


def evidence_of(traces: list[bytes]) -> float:
    """The log-density of these steps' readings."""
    steps = np.frombuffer(b"".join([trace[:_STEP] for trace in traces]), STEP)
    return float(steps["evidence"].sum())


@kernel
def trace_at(traces: Any, at: int) -> Trellis:
    """Views of the trace that begins at a byte, by the counts in its step."""
    steps = records(traces, at, 1, STEP)
    step = steps[0]
    modes = at + _STEP + step["rows"] * _ROW
    return Trellis(
        steps,
        records(traces, at + _STEP, step["rows"], ROW),
        records(traces, modes, step["modes"], MODE),
        records(traces, modes + step["modes"] * _MODE, step["edges"], EDGE),
    )


@kernel
def trace_bytes(step: Record) -> int:
    """The size of a step's trace."""
    return int(_STEP + step["rows"] * _ROW + step["modes"] * _MODE + step["edges"] * _EDGE)


@kernel
def lay_out(traces: bytes, trellis: Trellis) -> tuple[int, int, int, int]:
    """Sort traces that lie end to end into a trellis. Counts its rows, modes, edges and slots."""
    at = steps = rows = modes = edges = 0
    while at < len(traces):
        one = trace_at(traces, at)
        move(one.steps, trellis.steps[steps:])
        move(one.rows, trellis.rows[rows:])
        move(one.modes, trellis.modes[modes:])
        move(one.edges, trellis.edges[edges:])
        at, steps = at + trace_bytes(one.steps[0]), steps + 1
        rows, modes, edges = rows + len(one.rows), modes + len(one.modes), edges + len(one.edges)
    return rows, modes, edges, int(trellis.steps[steps - 1]["slots"])
