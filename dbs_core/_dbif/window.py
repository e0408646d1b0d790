"""The steps that the `extrinsic` exchange holds."""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif import storage
from dbs_core._dbif.backward import BackwardPass
from dbs_core._dbif.forward import ForwardPass
from dbs_core._dbif.mixture import unpack
from dbs_core._dbif.sampling import sample
from dbs_core._dbif.steps import Step
from dbs_core._window import Filtered, HeldSteps, Smoothed
from dbs_core.settings import Settings


class ExtrinsicWindow(HeldSteps[Step]):
    """A `Window` of the `extrinsic` exchange."""

    def __init__(self, forward: ForwardPass, settings: Settings, seed: int) -> None:
        super().__init__()
        self._forward, self._settings = forward, settings
        self._seed = seed if settings.particles else 0
        self.log_likelihood = 0.0

    def step(self, k: int, measurement: Floats) -> Filtered:
        step, health = self._forward.step(self.newest, k, measurement, self._seed)
        self._steps.append(step)
        innovation, effective_share, disagreement, self.log_likelihood = health
        mean, covariance = unpack(step.filtered.moments())
        return Filtered(mean, covariance, innovation, effective_share, disagreement)

    def smooth(self, count: int) -> Smoothed:
        size, settings, steps = self._forward.model.size, self._settings, self._held_steps()
        gaussians = np.empty((self._checked(count), size + 1, size))
        paths = np.empty((settings.trajectories, 0, size)) if settings.sampling else None
        if count:
            gaussians = BackwardPass(self._forward, self._seed).run(steps, count)
            if settings.sampling:
                generator = np.random.default_rng([self._seed, steps[-1].k])
                paths = sample(steps, settings.trajectories, generator)[:, :count]
        covariances = gaussians[:, :-1]
        return Smoothed(gaussians[:, -1].copy(), (covariances + covariances.mT) / 2, paths)

    def dump(self, *, brief: bool = False) -> bytes:
        return storage.dump(self._forward.model, self._saved_steps(brief), self._forgotten)

    def load(self, state: bytes) -> None:
        self._steps, self._forgotten = storage.load(self._forward.model, state)
