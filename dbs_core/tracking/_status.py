"""Watching a track: whether its readings fit, when to search anew, and how its sensors fare."""

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core.tracking._model import (
    ALARM,
    ALARM_SECONDS,
    ALARM_STEPS,
    MISFIT_ALLOWED,
    QUIET_STEPS,
    RIVAL_WEIGHT,
)
from dbs_core.tracking._records import ELEVATION, NONE, POSITION, UNHEARD, Record, Records
from dbs_core.tracking._tables import Tables
from dbs_core.tracking.interface import Status

INITIALISING, TRACKING, AMBIGUOUS, DIVERGED = (int(status) for status in Status)

_USED, _BIAS, _OUTLIERS = range(3)  # The columns of a sensor's health.
_HEALTH_MEMORY = 200.0  # In readings.


@kernel
def fitting_share(error: Record, classes: Floats) -> float:
    """The probability of the classes in which a reading agrees with the track."""
    total = 0.0
    for c in range(len(classes)):
        total += error["fits"][c] * classes[c]
    return total


@kernel
def misfit(error: Record, classes: Floats) -> float:
    """What a value adds to the alarm: how much less it fits than is allowed for."""
    usual = fitting_share(error, error["shares"])
    return usual * (1.0 - MISFIT_ALLOWED) - fitting_share(error, classes)


@kernel
def begins_search(summary: Record, step: float) -> bool:
    """Whether the readings have been at odds with the track for too long. If so, it is lost."""
    lasting = (summary["index"] - summary["troubled_since"]) * step >= ALARM_SECONDS
    if not (summary["alarm"] >= ALARM and summary["troubled"] >= ALARM_STEPS and lasting):
        return False
    summary["searches"] += 1
    summary["alarm"], summary["troubled"], summary["quiet"] = 0.0, 0, 0
    if summary["status"] != INITIALISING:
        summary["status"] = DIVERGED
    return True


@kernel
def judge(tables: Tables, summary: Record, rows: Records, rise: float, rivals: float) -> None:
    """Move the status on. A new or lost track must be quiet and of one mind to be trusted."""
    for row in rows:
        alone = summary["lone_sensor"] == UNHEARD or summary["lone_sensor"] == row["sensor"]
        is_fix = tables.sensors[row["sensor"]]["kind"] == POSITION
        is_fix |= row["axis"] == ELEVATION and tables.site[0]["dimensions"] == 2  # As good as one.
        summary["lone_sensor"] = row["sensor"] if alone and not is_fix else NONE
    summary["alarm"] = min(max(summary["alarm"] + rise, 0.0), 1.5 * ALARM)
    summary["quiet"] = 0 if rise > 0.0 else summary["quiet"] + 1
    if summary["alarm"] == 0.0:
        summary["troubled"] = 0
    elif rise > 0.0:
        if summary["troubled"] == 0:
            summary["troubled_since"] = summary["index"]
        summary["troubled"] += 1
    if summary["status"] == INITIALISING or summary["status"] == DIVERGED:
        located = summary["lone_sensor"] == NONE and rivals <= RIVAL_WEIGHT
        if located and summary["quiet"] >= QUIET_STEPS and summary["alarm"] == 0.0:
            summary["status"], summary["searches"] = TRACKING, 0
    else:
        doubted = rivals > RIVAL_WEIGHT or summary["alarm"] >= ALARM
        summary["status"] = AMBIGUOUS if doubted else TRACKING


@kernel
def count_reading(health: Floats, doubt: float) -> None:
    """Count a reading, and move its sensor's running share of outliers."""
    health[_USED] += 1.0
    health[_OUTLIERS] += (doubt - health[_OUTLIERS]) / min(health[_USED], _HEALTH_MEMORY)


@kernel
def note_bias(health: Floats, residual: float, noise: float) -> None:
    """Move a sensor's running mean residual."""
    residual = min(max(residual, -10.0 * noise), 10.0 * noise)
    health[_BIAS] += (residual - health[_BIAS]) / min(health[_USED], _HEALTH_MEMORY)
