"""The records that the tracker's kernels read and write. A dump holds those of a `Belief`."""

from typing import Any, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._views import records
from dbs_core.tracking._model import BANDS, CLASSES, MOST_REGIMES
from dbs_core.tracking.site import Kind

Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any
Packed: TypeAlias = bytes | bytearray | NDArray[np.uint8]
BYTE, FLOAT = np.dtype(np.uint8), np.dtype(np.float64)

KINDS = get_args(Kind)
RANGE, RSSI, BEARING, TDOA, POSITION, KIND_COUNT = range(len(KINDS) + 1)
NONE = -1
"""In place of the index of a slot, a sensor or a regime."""
ELEVATION, VELOCITY = 1, 3
"""A row's axis, if it is a bearing's second value; and that of a velocity along x."""
UNHEARD = -2
"""In place of the only sensor heard, before there is one."""


def layout(*fields: tuple[Any, ...]) -> np.dtype[Any]:
    """A record type with a C compiler's padding."""
    return np.dtype(list(fields), align=True)


TUNING = layout(
    ("noise", "f8", (KIND_COUNT,)),  # the factor on the variance of the noise
    ("drift", "f8", (KIND_COUNT,)),  # on the variance of a sensor's drift
    ("pace", "f8", (KIND_COUNT,)),  # on the rate at which it changes
    ("excess", "f8", (BANDS,)),  # on what a reading states beyond the usual
    ("lasting", "f8", (KIND_COUNT,)),  # the variance of the errors that last, over `noise` squared
    ("stickiness", "f8", (KIND_COUNT,)),
    ("shares", "f8", (KIND_COUNT, CLASSES)),
    ("habits", "f8", (MOST_REGIMES,)),
    ("offset", "f8"),  # common to the ranges
    ("scale", "f8"),  # their relative error
)
"""What a track has learnt of the model."""

EVIDENCE = layout(
    ("noise", "f8", (KIND_COUNT, 2)),  # a sum of squares, and its degrees of freedom
    ("drift", "f8", (KIND_COUNT, 2)),
    ("pace", "f8", (KIND_COUNT, 2)),
    ("excess", "f8", (BANDS, 2)),
    ("lasting", "f8", (KIND_COUNT, 2)),  # of products of a sensor's successive errors
    ("white", "f8", (KIND_COUNT, 2)),  # of their differences
    ("stuck", "f8", (KIND_COUNT, 2)),  # the classes that stuck, and the chances to
    ("classes", "f8", (KIND_COUNT, CLASSES)),
    ("regimes", "f8", (MOST_REGIMES,)),
    ("parity", "f8", (3, 3)),  # products of 1, distance and error, less what a move explains
    ("spans", "f8"),  # that those are summed over
    ("parity_freedom", "f8", (2,)),  # in them, for an error that lasts and for a white one
)
"""The sufficient statistics of a `TUNING`. Those of two stretches add up."""

SUMMARY = layout(
    ("index", "i8"),  # of the last step
    ("slots", "i8"),
    ("modes", "i8"),
    ("status", "i8"),
    ("alarm", "f8"),  # a cumulative sum of the readings that do not fit
    ("troubled", "i8"),  # steps that have raised the alarm since it was last silent
    ("troubled_since", "i8"),  # the index of the first of them
    ("quiet", "i8"),  # steps since it last rose
    ("searches", "i8"),  # since the track was last well
    ("lone_sensor", "i8"),  # the only one heard so far; NONE once there are more
    ("stated", "f8", (KIND_COUNT,)),  # how many readings have stated their noise
    ("usual", "f8", (KIND_COUNT,)),  # the log of what they usually state, over the sensor's noise
)

SLOT = layout(
    ("sensor", "i4"),  # NONE for a state that a whole kind shares
    ("axis", "i4"),  # of a fix; or, if shared, twice the kind, and one more for a scale
    ("heard", "i8"),  # the index of the step
    ("variance", "f8"),  # a priori
    ("value", "f8"),  # from here on, of the sensor's last reading
    ("classes", "f8", (CLASSES,)),
    ("noise", "f8"),  # the variance that those classes give it
    ("load", "f8"),
    ("residual", "f8"),  # a mean over the last few, drift included
    ("gradient", "f8", (3,)),
)
"""What a state after the position and the velocity stands for."""

MODE = layout(
    ("weight", "f8"),
    ("regime", "i4"),  # NONE for a mode that a search has just found
    ("velocity", "f4", (3,)),
    ("position", "f8", (3,)),
    ("covariance", "f4", (3, 3)),  # of the position
)

EDGE = layout(("mode", "i2"), ("parent", "i2"), ("share", "f4"))
"""The share of a mode that came from one of the step before."""

ROW = layout(
    ("delay", "f8"),  # its time less the step's
    ("value", "f8"),
    ("variance", "f8"),  # of its noise, before the factor that is learnt
    ("excess", "f4"),  # the variance that it states beyond the usual
    ("load", "f4"),  # the factor on its drift
    ("since", "f4"),  # seconds from its sensor's last step
    ("bias", "f4"),  # what the forward filter put down to drifts
    ("innovation", "f4"),  # from here, what most of its components agreed on; else NaN
    ("precision", "f4"),
    ("information", "f4"),
    ("noise", "f4"),
    ("sensor", "i4"),
    ("reference", "i4"),  # of a time difference, or NONE for the sensor's own
    ("slot", "i2"),  # of its sensor's drift
    ("reference_slot", "i2"),
    ("axis", "i1"),
    ("joint", "i1"),  # how many rows from here on are one reading; 0 within it
    ("band", "i1"),  # of its excess, or NONE if it states no noise
    ("repeated", "?"),  # whether its sensor's last reading was all but the same
    ("fresh", "?"),  # whether its slot was given to it at this step
    ("fresh_reference", "?"),
)
"""One measured value."""

STEP = layout(
    ("rows", "i4"),
    ("modes", "i4"),
    ("edges", "i4"),
    ("slots", "i4"),
    ("status", "i4"),
    ("searches", "i4"),
    ("alarmed", "?"),
    ("index", "i8"),
    ("seconds", "f8"),  # since the step before
    ("innovation", "f8"),
    ("effective_share", "f8"),
    ("disagreement", "f8"),
    ("evidence", "f8"),  # log p(this step's readings | the past)
    ("centre", "f8", (3,)),  # of a search
    ("radius", "f8", (3,)),
    ("speed", "f8"),
)


class Trellis(NamedTuple):
    """What steps leave for the backward pass, end to end."""

    steps: Records
    rows: Records
    modes: Records
    edges: Records


TRELLIS_TYPES = (STEP, ROW, MODE, EDGE)


class Belief(NamedTuple):
    """All that the filter carries from one step to the next: a weighted sum of Gaussians.

    A state is the position, the velocity, then one value for each slot: D in all. The parts lie
    end to end as bytes, which are cheap to copy and to keep.
    """

    summary: Records  # (1,)
    tuning: Records  # (1,)
    slots: Records
    modes: Records
    gaussians: Floats  # (modes, D + 1, D), flat: each is its covariance, then its mean


_SUMMARY_END = SUMMARY.itemsize
_TUNING_END = _SUMMARY_END + TUNING.itemsize
_SLOT_SIZE, _MODE_SIZE = SLOT.itemsize, MODE.itemsize


@kernel
def unpack(packed: Packed, slots: int, modes: int) -> Belief:
    """Views of the parts of a belief that has so many slots and modes."""
    slots_end = _TUNING_END + slots * _SLOT_SIZE
    modes_end = slots_end + modes * _MODE_SIZE
    return Belief(
        records(packed, 0, 1, SUMMARY),
        records(packed, _SUMMARY_END, 1, TUNING),
        records(packed, _TUNING_END, slots, SLOT),
        records(packed, slots_end, modes, MODE),
        records(packed, modes_end, (len(packed) - modes_end) // 8, FLOAT),
    )


@kernel
def belief_in(packed: Packed) -> Belief:
    """Views of the parts of a belief, by the counts in its summary."""
    summary = records(packed, 0, 1, SUMMARY)[0]
    return unpack(packed, summary["slots"], summary["modes"])


def parts(packed: Packed) -> Belief:
    """`belief_in`, for Python. They are parts of a copy."""
    packed = bytearray(packed)
    summary = records(packed, 0, 1, SUMMARY)[0]
    if min(summary["slots"], summary["modes"]) < 0:
        raise ValueError("a belief has a negative count")
    views: Belief = unpack.function(packed, int(summary["slots"]), int(summary["modes"]))  # type: ignore[attr-defined]
    return views


def pack(belief: Belief) -> bytes:
    """The bytes that hold these parts, with their counts set."""
    summary = belief.summary.copy()
    summary["slots"], summary["modes"] = len(belief.slots), len(belief.modes)
    return b"".join(part.tobytes() for part in (summary, *belief[1:]))
