"""The extended Kalman filter with a Rauch-Tung-Striebel pass."""

from benchmarks.rivals.estimates import Estimates
from dbs_core import CLGModel, Gaussian
from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import Normal, condition, invert, propagate
from dbs_core._paper.laws import ModelLaws, measurement_tangent, transition_tangent
from dbs_core._paper.stacks import shared


def ekf_rts(model: CLGModel, prior: Gaussian, measurements: Floats) -> Estimates:
    """Filter, then smooth through the same tangents."""
    laws = ModelLaws(model)
    state = Normal(shared(prior.mean), shared(prior.covariance))
    filtered, ways_back = [], []
    for k, values in enumerate(measurements):
        if k:
            law = transition_tangent(laws, state.mean, k - 1, k)
            ways_back.append(invert(state, law))
            state = propagate(state, law)
        state = condition(state, measurement_tangent(laws, state.mean, k, values))
        filtered.append(state)
    smoothed = [state]
    for law in reversed(ways_back):
        smoothed.append(propagate(smoothed[-1], law))
    return Estimates.gather(filtered, smoothed[::-1])
