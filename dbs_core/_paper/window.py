"""The steps that the `paper` exchange holds."""

from dbs_core._arrays import Floats
from dbs_core._paper import storage
from dbs_core._paper.backward import BackwardPass
from dbs_core._paper.forward import ForwardPass, Prediction, Step
from dbs_core._paper.gaussians import Normal
from dbs_core._paper.laws import Laws, ModelLaws
from dbs_core._paper.stacks import shared
from dbs_core._window import Filtered, Smoothed
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian, as_floats
from dbs_core.settings import Settings


class StepWindow:
    """Forward steps, oldest first, and the one before them from which the filter can go on."""

    def __init__(self, laws: Laws, settings: Settings, seed: int) -> None:
        self.forward = ForwardPass(laws, settings, seed)
        self._backward = BackwardPass(laws, settings, seed)
        self._layout = (laws.linear_size, laws.size, settings.particles, int(settings.disjoint))
        self._steps: list[Step] = []
        self._forgotten = 0

    def __len__(self) -> int:
        return len(self._steps) - self._forgotten

    @property
    def newest(self) -> Step | None:
        """The step that the next one follows."""
        return self._steps[-1] if self._steps else None

    def append(self, prediction: Prediction, k: int, values: Floats) -> Filtered:
        """Update `prediction` with the measurement of step `k`, and hold the result."""
        step, filtered = self.forward.update(prediction, k, values)
        self._steps.append(step)
        return filtered

    def smooth(self, count: int) -> Smoothed:
        return self._backward.run(self._steps[self._forgotten :], self._held(count))

    def forget(self, count: int) -> None:
        if self._held(count):
            del self._steps[: self._forgotten + count - 1]
            self._forgotten = 1

    def rewind(self, count: int) -> None:
        del self._steps[len(self._steps) - self._held(count) :]

    def dump(self) -> bytes:
        return storage.dump(self._layout, self._steps, self._forgotten)

    def load(self, state: bytes) -> None:
        self._steps, self._forgotten = storage.load(self._layout, state)

    def _held(self, count: int) -> int:
        if not 0 <= count <= len(self):
            raise ModelError(f"asked for {count} steps, but the window holds {len(self)}")
        return count


class PaperWindow(StepWindow):
    """A `Window` on a user's model."""

    def __init__(self, model: CLGModel, prior: Gaussian, settings: Settings, seed: int) -> None:
        super().__init__(ModelLaws(model), settings, seed)
        self._prior = Normal(shared(prior.mean), shared(prior.covariance))

    def step(self, k: int, measurement: Floats) -> Filtered:
        last, forward = self.newest, self.forward
        if last is not None and k != last.k + 1:
            raise ModelError(f"step {k} cannot follow step {last.k}; fill a gap with NaN")
        prediction = forward.start(self._prior, k) if last is None else forward.predict(last, k)
        return self.append(prediction, k, as_floats("measurement", measurement))
