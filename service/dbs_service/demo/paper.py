"""The paper's second model, run again and again as a user's own model would be.

Its targets wander off for good, so each run is a track of its own, twice as long as the paper's.
"""

from functools import lru_cache

import numpy as np
import tomli_w

from dbs_core.models import SENSOR_GRID, Simulation, second_model, simulate
from dbs_service.demo.scenario import CONFIG_FILE, FLOOR_PLAN_FILE, caption, drawing
from dbs_service.messages import Estimate, Reading, StateEstimate

_RUN_STEPS = 120
_POSITIONS = [(6, 7), (8, 9), (10, 11)]
_MARGIN = 60.0
_CORNERS = (SENSOR_GRID.min(0) - _MARGIN).tolist(), (SENSOR_GRID.max(0) + _MARGIN).tolist()


class Paper:
    """Three targets among 25 sensors, each of which hears only their summed power."""

    summary = "the paper's second model, 3 targets among 25 sensors, at 5 times its speed"
    step = 0.2
    estimate_type: type[Estimate] | type[StateEstimate] = StateEstimate

    def files(self) -> dict[str, str]:
        config = {
            "model": {"factory": "dbs_core.models:second_model"},
            "smoother": {"step": self.step, "lag": 2.0, "period": 1.0, "particles": 500},
            "tracks": {"idle": 4.0},
            "view": {
                "positions": _POSITIONS,
                "floor_plan": FLOOR_PLAN_FILE,
                "floor_plan_bounds": _CORNERS,
            },
        }
        return {CONFIG_FILE: tomli_w.dumps(config), FLOOR_PLAN_FILE: _floor_plan()}

    def readings(self, k: int, t: float) -> dict[str, list[Reading]]:
        run, step = divmod(k, _RUN_STEPS)
        return {_name(run): [Reading(t, value=_run(run).measurements[step].tolist())]}

    def squared_error(self, k: int, estimate: Estimate | StateEstimate) -> float | None:
        run, step = divmod(k, _RUN_STEPS)
        if estimate.track != _name(run) or not isinstance(estimate, StateEstimate):
            return None
        errors = (_run(run).states[step] - estimate.state)[np.array(_POSITIONS)]
        return float((errors**2).sum(axis=1).mean())


def _name(run: int) -> str:
    return f"run-{run + 1}"


@lru_cache(maxsize=4)
def _run(seed: int) -> Simulation:
    return simulate(*second_model(), _RUN_STEPS, seed=seed)


def _floor_plan() -> str:
    shapes = [
        f'<circle cx="{x}" cy="{y}" r="7" fill="black" stroke="#aaa" stroke-width="6"/>'
        + caption(x, y - 32, f"S{number}", 17)
        for number, (x, y) in enumerate(SENSOR_GRID.tolist(), 1)
    ]
    (west, south), (east, north) = _CORNERS
    return drawing(west, south, east, north, shapes)
