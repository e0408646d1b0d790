"""The `extrinsic` exchange on a user's model: NumPy gives the terms, the kernels do the rest."""

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic import record as records
from dbs_core._extrinsic.backward import (
    Hindsight,
    begin_backward,
    hindsight,
    smoothed_modes,
    step_back,
)
from dbs_core._extrinsic.modes import condense, health
from dbs_core._extrinsic.particles import draw
from dbs_core._extrinsic.ring import Ring
from dbs_core._extrinsic.sampling import sample
from dbs_core._extrinsic.terms import absorb_measurement, absorb_transition, begin_transition
from dbs_core._extrinsic.update import begin_update
from dbs_core._extrinsic.workspace import workspace
from dbs_core._jit import kernel
from dbs_core._window import Filtered, Smoothed
from dbs_core.errors import ModelError, NumericalError
from dbs_core.model import CLGModel, Gaussian
from dbs_core.settings import Settings

_STEP = records.HEADER  # The one note of a record.


class ModelStepper:
    """The scratch memory for one model, which all its windows in a thread can share."""

    def __init__(self, model: CLGModel, prior: Gaussian, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self._work = workspace(model.size, model.nonlinear_size, model.measurement_size, settings)
        self._work.rows[["variance", "joint"]] = 1.0, 1
        self.record = records.blank_record(self._work, notes=1)
        self.hindsight = hindsight(model.size)
        self._inner = np.roll(np.arange(model.size), model.nonlinear_size)
        self.outer = np.argsort(self._inner)
        self._prior = np.vstack([self._permute(prior.covariance), prior.mean[self._inner]])

    def step(self, last: Floats, seed: int, k: int, measurement: Floats) -> Filtered:
        """Filter step `k` after the step whose record is `last`, and leave its own in `record`."""
        work = self._work
        records.begin_step(work, seed, k)
        if len(last):
            records.resume(work, last, 1.0)
            self._predict(k - 1)
        else:
            records.add_piece(work, self._prior, 1.0, 1.0, 0)
        self._update(k, measurement)
        if not condense(work):
            raise NumericalError(
                f"step {k} has no finite estimate; check that the model's terms are finite "
                "wherever the prior or the process noise can take x_N"
            )
        diagnostics = health(work)
        records.write(work, self.record, 1)
        self.record[_STEP] = k
        weights, _, gaussians, _ = records.unpack(self.record)
        moments = np.empty_like(self._prior)
        records.collapse(weights, gaussians, moments)
        return Filtered(*self.moments(moments), *diagnostics)

    def moments(self, gaussians: Floats) -> tuple[Floats, Floats]:
        """The means and covariances of stored Gaussians, in the user's order of states."""
        covariances = gaussians[..., self.outer, :][..., self.outer]
        return gaussians[..., -1, self.outer], (covariances + covariances.swapaxes(-1, -2)) / 2

    def _permute(self, covariance: Floats) -> Floats:
        return covariance.take(self._inner, 0).take(self._inner, 1)

    def _particles(self, count: int) -> Floats:
        return self._work.points[: self.model.nonlinear_size, :count].T

    def _predict(self, k: int) -> None:
        noise = self._permute(self.model.process_noise(k))
        begin_transition(self._work)
        while count := draw(self._work):
            matrices, offsets = self.model.transition_terms(self._particles(count), k)
            terms = matrices.take(self._inner, 1), offsets.take(self._inner, 1)
            absorb_transition(self._work, *terms, noise)

    def _update(self, k: int, measurement: Floats) -> None:
        seen = np.flatnonzero(~np.isnan(measurement))
        begin_update(self._work, len(seen))
        if len(seen) == 0:
            return
        whitener = _whitener(self.model.measurement_noise(k).take(seen, 0).take(seen, 1))
        while count := draw(self._work):
            matrices, offsets = self.model.measurement_terms(self._particles(count), k)
            misses = (offsets - measurement).take(seen, 1) @ whitener.T
            absorb_measurement(self._work, whitener @ matrices.take(seen, 1), misses)


def _whitener(covariance: Floats) -> Floats:
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float64, copy=False)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "measurement_covariance is singular; give every measured value some noise"
        ) from error


@kernel
def _marginals(seen: Hindsight, pool: Floats, starts: Ints, results: Floats) -> None:
    last = len(starts) - 1
    begin_backward(seen, pool[starts[last] :], last)
    for step in range(last, -1, -1):
        record = pool[starts[step] :]
        if step < len(results):
            weights, gaussians = smoothed_modes(seen, record, step)
            records.collapse(weights, gaussians, results[step])
        if step > 0:
            step_back(seen, record, pool[starts[step - 1] :], step)


class ExtrinsicWindow(Ring):
    """A `Window` of the `extrinsic` exchange."""

    __slots__ = ("_seed", "_stepper")

    def __init__(self, stepper: ModelStepper, seed: int) -> None:
        super().__init__()
        self._stepper, self._seed = stepper, seed

    def step(self, k: int, measurement: Floats) -> Filtered:
        """Move on to step `k` and use its measurement."""
        stepper = self._stepper
        filtered = stepper.step(self.newest(), self._seed, k, measurement)
        self.append(stepper.record, int(stepper.record[records.LENGTH]))
        return filtered

    def smooth(self, count: int) -> Smoothed:
        """Give the oldest `count` steps. The marginals are exact sums, also beside trajectories."""
        stepper, starts = self._stepper, self.starts()
        size, settings = stepper.model.size, stepper.settings
        results = np.empty((self._check(count), size + 1, size))
        paths = np.empty((settings.trajectories, 0, size)) if settings.sampling else None
        if count:
            _marginals(stepper.hindsight, self.pool, starts, results)
            if settings.sampling:
                generator = np.random.default_rng([self._seed, int(self.newest()[_STEP])])
                drawn = sample([self.pool[s:] for s in starts], settings.trajectories, generator)
                paths = drawn[:, :count, stepper.outer]
        return Smoothed(*stepper.moments(results), paths)
