"""The peers, each with the true noise, exact Jacobians and its least costly way to do the job.

`motion` is the one free setting of each. The command picks it for the least error on this data.
"""

from datetime import datetime, timedelta

import gtsam
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, ParticleState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

from benchmarks.speed.workload import LAG, NOISE, STEP, Run, Workload
from dbs_core._arrays import Floats

PARTICLES = 256
_EPOCH = datetime(2026, 1, 1)
_PRIOR = np.diag([100.0, 4.0, 100.0, 4.0])  # Of x, vx, y, vy.


def gtsam_smoother(data: Workload, motion: float, *, constant_velocity: bool = False) -> Run:
    """The incremental fixed-lag smoother at its fastest: positions only, and no covariances.

    Constant velocity is then a factor on the second difference of three positions.
    """
    parameters = gtsam.ISAM2Params()
    parameters.findUnusedFactorSlots = True
    smoother = gtsam.IncrementalFixedLagSmoother(LAG + STEP / 2, parameters)
    ranging = gtsam.noiseModel.Isotropic.Sigma(1, NOISE)
    walking = gtsam.noiseModel.Isotropic.Sigma(
        2, (1.0 if constant_velocity else motion) * STEP**0.5
    )
    stiff, unit = np.eye(2) / (motion * STEP**1.5), gtsam.noiseModel.Unit.Create(2)
    anchors = [gtsam.symbol("a", index) for index in range(len(data.anchors))]
    steps, lag, still = data.ranges.tolist(), round(LAG / STEP), np.zeros(2)

    def run() -> Floats:
        positions, guess = np.empty_like(data.truth), data.truth[0]
        for k, ranges in enumerate(steps):
            graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
            if k > 1 and constant_velocity:
                origin = gtsam.Values()
                for key in (k - 2, k - 1, k):
                    origin.insert(key, still)
                bend = gtsam.JacobianFactor(k - 2, stiff, k - 1, -2 * stiff, k, stiff, still, unit)
                graph.add(gtsam.LinearContainerFactor(bend, origin))
            elif k:
                graph.add(gtsam.BetweenFactorPoint2(k - 1, k, still, walking))
            else:
                for key, place in zip(anchors, data.anchors, strict=True):
                    values.insert(key, place)
                    surveyed = gtsam.noiseModel.Isotropic.Sigma(2, 1e-6)
                    graph.add(gtsam.PriorFactorPoint2(key, place, surveyed))
            for key, distance in zip(anchors, ranges, strict=True):
                graph.add(gtsam.RangeFactor2(k, key, distance, ranging))
            values.insert(k, guess)
            # Stamping the anchors anew keeps them at the root of the tree, which is faster.
            smoother.update(graph, values, dict.fromkeys((k, *anchors), k * STEP))
            guess = positions[k] = smoother.calculateEstimatePoint2(k)
            if k >= lag:
                positions[k - lag] = smoother.calculateEstimatePoint2(k - lag)
        return positions

    return run


def _distances(state: Floats, anchors: Floats) -> Floats:
    return np.hypot(state[0] - anchors[:, :1], state[2] - anchors[:, 1:])


def _jacobian(state: Floats, anchors: Floats) -> Floats:
    jacobian = np.zeros((len(anchors), 4))
    jacobian[:, ::2] = (state[::2, 0] - anchors) / _distances(state, anchors)
    return jacobian


def _start(data: Workload) -> Floats:
    """The peers are told where the tag starts; dbsmooth is not."""
    return np.array([[data.truth[0, 0]], [0.0], [data.truth[0, 1]], [0.0]])


def filterpy_filter(data: Workload, motion: float) -> Run:
    """An EKF with one update for all the ranges of a step, and no smoothing."""
    ekf = ExtendedKalmanFilter(4, len(data.anchors))
    ekf.x, ekf.P, ekf.R = _start(data), _PRIOR.copy(), NOISE**2 * np.eye(len(data.anchors))
    ekf.F = _transition(motion).matrix(time_interval=timedelta(seconds=STEP))
    ekf.Q = np.asarray(_transition(motion).covar(time_interval=timedelta(seconds=STEP)))

    def run() -> Floats:
        positions = np.empty_like(data.truth)
        for k, ranges in enumerate(data.ranges[:, :, None]):
            ekf.predict()
            ekf.update(ranges, _jacobian, _distances, args=data.anchors, hx_args=data.anchors)
            positions[k] = ekf.x[::2, 0]
        return positions

    return run


class _Ranges(NonLinearGaussianMeasurement):
    anchors: np.ndarray = Property()

    @property
    def ndim_meas(self) -> int:
        return len(self.anchors)

    def function(self, state: GaussianState, noise: bool = False, **_: object) -> StateVectors:
        return StateVectors(_distances(np.asarray(state.state_vector), self.anchors))

    def jacobian(self, state: GaussianState, **_: object) -> Floats:
        return _jacobian(np.asarray(state.state_vector), self.anchors)


def _transition(motion: float) -> CombinedLinearGaussianTransitionModel:
    return CombinedLinearGaussianTransitionModel([ConstantVelocity(motion**2)] * 2)


def _detections(data: Workload) -> tuple[_Ranges, list[Detection]]:
    noise = NOISE**2 * np.eye(len(data.anchors))
    model = _Ranges(ndim_state=4, mapping=(0, 2), noise_covar=noise, anchors=data.anchors)
    times = (_EPOCH + timedelta(seconds=STEP * (k + 1)) for k in range(len(data.ranges)))
    return model, [Detection(r, t, model) for r, t in zip(data.ranges, times, strict=True)]


def stonesoup_smoother(data: Workload, motion: float) -> Run:
    """An EKF with one RTS pass at the end, which costs less than a pass a second."""
    (model, detections), transition = _detections(data), _transition(motion)
    predictor = KalmanPredictor(transition)
    updater = ExtendedKalmanUpdater(model, force_symmetric_covariance=True)

    def run() -> Floats:
        state, track = GaussianState(_start(data), _PRIOR, _EPOCH), Track()
        for detection in detections:
            prediction = predictor.predict(state, timestamp=detection.timestamp)
            state = updater.update(SingleHypothesis(prediction, detection))
            track.append(state)
        smoothed = KalmanSmoother(transition).smooth(track)
        return np.array([state.state_vector[::2, 0] for state in smoothed])

    return run


def stonesoup_particles(data: Workload, motion: float) -> Run:
    """A vectorised bootstrap filter that resamples only when it must, and no smoothing."""
    model, detections = _detections(data)
    predictor = ParticlePredictor(_transition(motion))
    updater = ParticleUpdater(model, resampler=ESSResampler())
    np.random.seed(0)  # noqa: NPY002 (Stone Soup draws from the global state.)
    spread = np.random.default_rng(0).normal(0, [[0.1], [1], [0.1], [1]], (4, PARTICLES))
    weights = np.full(PARTICLES, -np.log(PARTICLES))

    def run() -> Floats:
        positions = np.empty_like(data.truth)
        state = ParticleState(StateVectors(_start(data) + spread), _EPOCH, log_weight=weights)
        for k, detection in enumerate(detections):
            prediction = predictor.predict(state, timestamp=detection.timestamp)
            state = updater.update(SingleHypothesis(prediction, detection))
            positions[k] = state.mean[::2, 0]
        return positions

    return run
