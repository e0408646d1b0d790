"""Which of the forward filter's modes led to the present: later readings choose among them.

Weights go back along the edges, as in Kim's smoother. That loses only what merging lost.
"""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._gaussian import mix
from dbs_core._jit import kernel
from dbs_core._linalg import fill
from dbs_core._views import view
from dbs_core.tracking._chain import Chain
from dbs_core.tracking._errors import normalise
from dbs_core.tracking._model import REST, REST_ODDS
from dbs_core.tracking._motion import switch_probability
from dbs_core.tracking._records import NONE, Belief, Record, Records, Trellis
from dbs_core.tracking._report import heaviest, is_rival
from dbs_core.tracking._status import INITIALISING
from dbs_core.tracking._tables import Tables

_NEGLIGIBLE = 1e-6


@kernel
def trace_back(tables: Tables, start: Belief, trellis: Trellis, chain: Chain) -> None:
    """Lay the chain along the likeliest history, and note the rest of the weight as rivals.

    `every` holds the smoothed weights of a step's modes, and `main` those given its places.
    """
    site, spells = tables.site[0], chain.evidence[0]["regimes"]
    every, main, dampings = chain.weights[0], chain.weights[1], chain.weights[2]
    axes, first_mode, first_edge = site["dimensions"], len(trellis.modes), len(trellis.edges)
    for k in range(len(trellis.steps) - 1, -1, -1):
        step, link = trellis.steps[k], chain.links[k]
        first_mode, first_edge = first_mode - step["modes"], first_edge - step["edges"]
        modes = trellis.modes[first_mode : first_mode + step["modes"]]
        if k == len(trellis.steps) - 1:
            for m in range(len(modes)):
                every[m] = main[m] = modes[m]["weight"]
        best, switch = heaviest(main[: len(modes)]), switch_probability(site, step["seconds"])
        # A search leaves a band of particles that merge at once. They are no rivals to each other.
        searching = step["status"] == INITIALISING and k < len(trellis.steps) - 1
        merged = 1.0 - chain.links[k + 1]["rivals"] if searching else 0.0
        for m in range(len(modes)):
            if every[m] > 0.0 and m != best and is_rival(modes[best], modes[m], site):
                moved, main[m] = min(merged * main[m], every[m]), 0.0
                every[m], every[best] = every[m] - moved, every[best] + moved
                if every[m] > 0.0:
                    link["rivals"] += every[m]
                    _include(chain.rivals[k], modes[m], every[m] / link["rivals"], chain.moments)
            regime, dampings[m] = modes[m]["regime"], 0.0
            if regime != NONE:
                dampings[m] = tables.regimes[regime]["damping_time"]
                spells[regime] += every[m] * switch
        link["rivals"], total = min(link["rivals"], 1.0 - _NEGLIGIBLE), 0.0
        normalise(main[: len(modes)])
        damping_time = _choose_motion(tables, modes, main, dampings, link)
        for m in range(len(modes)):
            if main[m] > _NEGLIGIBLE and dampings[m] == damping_time:
                total += main[m]
                _include(chain.guides[k], modes[m], main[m] / total, chain.moments)
        mix(chain.marginals[k], chain.guides[k], 1.0, 2 * axes)
        edges = trellis.edges[first_edge : first_edge + step["edges"]]
        _step_back(chain.weights, len(modes), edges)
    held, total = 2 * axes + len(start.slots), 0.0
    gaussians = view(start.gaussians, 0, (len(start.modes), held + 1, held))
    for m in range(len(start.modes)):
        if main[m] > 0.0:
            total += main[m]
            mix(chain.prior, gaussians[m], main[m] / total, held)


@kernel
def _step_back(weights: Floats, modes: int, edges: Records) -> None:
    """Hand the first two rows of weights to the parents. The other two are scratch."""
    for m in range(modes):
        weights[2, m], weights[3, m] = weights[0, m], weights[1, m]
        weights[0, m] = weights[1, m] = 0.0
    for edge in edges:
        mode, parent, share = np.uint16(edge["mode"]), np.uint16(edge["parent"]), edge["share"]
        weights[0, parent] += weights[2, mode] * share
        weights[1, parent] += weights[3, mode] * share


@kernel
def _include(gaussian: Floats, mode: Record, share: float, scratch: Floats) -> None:
    """Mix a mode's position and velocity into a Gaussian."""
    axes = gaussian.shape[1] // 2
    own = view(scratch, 0, (2 * axes + 1, 2 * axes))
    fill(own, 0.0)
    for a in range(axes):
        own[-1, a], own[-1, axes + a] = mode["position"][a], mode["velocity"][a]
        for b in range(axes):
            own[a, b] = mode["covariance"][a, b]
    mix(gaussian, own, share, 2 * axes)


@kernel
def _choose_motion(
    tables: Tables, modes: Records, weights: Floats, dampings: Floats, link: Record
) -> float:
    """Take the likeliest damping time, which is 0 for a search, and the mean noise of its modes.

    A mean over dampings would be a motion that none of them allows.
    """
    most = chosen = best = 0.0
    for m in range(len(modes)):
        alike, damping = 0.0, dampings[m]
        for other in range(len(modes)):
            alike += weights[other] * (dampings[other] == damping)
        score = alike / REST_ODDS if damping == REST else alike
        if score > best:
            most, chosen, best = alike, damping, score
    link["restarts"], link["damping_time"], link["noise"] = chosen == 0.0, chosen, 0.0
    if link["restarts"]:  # For estimates between the last step and this.
        link["noise"] = tables.regimes[-1]["noise"]
        link["damping_time"] = tables.regimes[-1]["damping_time"]
        return chosen
    for m in range(len(modes)):
        if dampings[m] == chosen:
            link["noise"] += weights[m] / most * tables.regimes[modes[m]["regime"]]["noise"]
    return chosen
