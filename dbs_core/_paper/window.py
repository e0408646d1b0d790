"""The steps that the `paper` exchange holds."""

from dbs_core._arrays import Floats
from dbs_core._paper import storage
from dbs_core._paper.backward import BackwardPass
from dbs_core._paper.forward import ForwardPass, Prediction, Step
from dbs_core._paper.gaussians import Normal
from dbs_core._paper.laws import Laws, ModelLaws
from dbs_core._paper.stacks import shared
from dbs_core._window import Filtered, HeldSteps, Smoothed
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian, as_floats
from dbs_core.settings import Settings


class StepWindow(HeldSteps[Step]):
    """Both passes over the steps held, for any laws."""

    def __init__(self, laws: Laws, settings: Settings, seed: int) -> None:
        super().__init__()
        self.log_likelihood = 0.0
        self.forward = ForwardPass(laws, settings, seed)
        self._backward = BackwardPass(laws, settings, seed)
        self._layout = (laws.linear_size, laws.size, settings.particles, int(settings.disjoint))

    def append(self, prediction: Prediction, k: int, values: Floats) -> Filtered:
        """Update `prediction` with the measurement of step `k`, and hold the result."""
        step, filtered, self.log_likelihood = self.forward.update(prediction, k, values)
        self._steps.append(step)
        return filtered

    def smooth(self, count: int) -> Smoothed:
        return self._backward.run(self._held_steps(), self._checked(count))

    def dump(self, *, brief: bool = False) -> bytes:
        return storage.dump(self._layout, self._saved_steps(brief), self._forgotten)

    def load(self, state: bytes) -> None:
        self._steps, self._forgotten = storage.load(self._layout, state)


class PaperWindow(StepWindow):
    """A `Window` on a user's model."""

    def __init__(self, model: CLGModel, prior: Gaussian, settings: Settings, seed: int) -> None:
        self._laws = ModelLaws(model)
        super().__init__(self._laws, settings, seed)
        self._prior = Normal(shared(prior.mean), shared(prior.covariance))

    def step(self, k: int, measurement: Floats) -> Filtered:
        last, forward = self.newest, self.forward
        if last is not None and k != last.k + 1:
            raise ModelError(f"step {k} cannot follow step {last.k}; fill a gap with NaN")
        prediction = forward.start(self._prior, k) if last is None else forward.predict(last, k)
        values = self._laws.values(as_floats("measurement", measurement), prediction.gaussian.mean)
        return self.append(prediction, k, values)
