"""Where the tags were, as a regression sees it: known, or unknowns under the motion model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting._trials import Trace
from dbs_core.fitting.walks import Samples, groups
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking.site import Motion, Site


@dataclass(frozen=True, eq=False)
class Paths:
    """A position and velocity at each step, (steps, 2, 3), and each sample's step and delay.

    Positions are from `centre`, as map coordinates would swamp their differences.
    `precision` is the motion model's, for the first `axes` columns of `states` laid flat.
    `covariances` are those of the positions as the tracker smoothed them, (steps, 3, 3).
    """

    states: Floats
    centre: Floats
    step: Ints
    delay: Floats
    axes: int
    precision: Any
    covariances: Floats

    @classmethod
    def of(cls, site: Site, samples: Samples, traces: Sequence[Trace]) -> Self:
        """The smoothed tracks of the walks that `samples` are from."""
        times = np.concatenate([trace.times for trace in traces])
        starts = np.cumsum([0, *(len(trace.times) for trace in traces)])
        step = np.zeros(len(samples), np.int64)
        for walk, rows in groups(samples.walk):
            middles = (traces[walk].times[1:] + traces[walk].times[:-1]) / 2
            step[rows] = starts[walk] + np.searchsorted(middles, samples.time[rows])
        blocks = [_precision(site.motion, np.diff(trace.times)) for trace in traces]
        precision = sparse.kron(sparse.block_diag(blocks), sparse.eye_array(site.dimensions))
        states = np.concatenate([np.stack([t.places, t.velocities], axis=1) for t in traces])
        covariances = np.concatenate([trace.covariances for trace in traces])
        centre = np.append(states[:, 0].mean(axis=0), np.zeros(3)).reshape(2, 3)
        delay = samples.time - times[step]
        return cls(
            states - centre, centre[0], step, delay, site.dimensions, precision.tocsr(), covariances
        )

    @property
    def places(self) -> Floats:
        """Where the tag was for each sample."""
        states = self.states[self.step]
        return self.centre + states[:, 0] + self.delay[:, None] * states[:, 1]

    @property
    def pull(self) -> Floats:
        """The gradient of the motion model's log-density."""
        return -np.asarray(self.precision @ self.states[:, :, : self.axes].ravel())

    @property
    def effort(self) -> float:
        """The squared Mahalanobis length of all the accelerations."""
        return -float(self.pull @ self.states[:, :, : self.axes].ravel())

    def design(self, gradients: Floats) -> Any:
        """The derivative of each sample by the unknowns, from that by the tag's position."""
        width = 2 * self.axes
        entries = np.hstack([gradients, self.delay[:, None] * gradients]).ravel()
        columns = (width * self.step[:, None] + np.arange(width)).ravel()
        shape = len(self.step), width * len(self.states)
        return sparse.csr_array((entries, columns, width * np.arange(shape[0] + 1)), shape)

    def doubt(self, gradients: Floats) -> Floats:
        """The variance that each sample has from the uncertainty of the tag's position."""
        covariances = self.covariances[self.step, : self.axes, : self.axes]
        return np.asarray(np.einsum("ni,nij,nj->n", gradients, covariances, gradients))

    def moved(self, change: Floats) -> Self:
        """The paths after a change in the unknowns."""
        states = self.states.copy()
        states[:, :, : self.axes] += change.reshape(-1, 2, self.axes)
        return replace(self, states=states)


def _precision(motion: Motion, intervals: Floats) -> Any:
    """For one axis of one walk: R'R, where R whitens each step's change in the state."""
    distinct, which = np.unique(intervals.round(6), return_inverse=True)
    terms = [motion_terms(seconds, motion.noise, motion.damping_time) for seconds in distinct]
    carry, decay, pp, pv, vv = np.reshape(terms, (-1, 5))[which].T
    zero, one = np.zeros_like(pp), np.ones_like(pp)
    position = np.column_stack([-one, -carry, one, zero])
    velocity = np.column_stack([zero, -decay, zero, one]) - (pv / pp)[:, None] * position
    rows = position / np.sqrt(pp)[:, None], velocity / np.sqrt(vv - pv * pv / pp)[:, None]
    columns = np.repeat(2 * np.arange(len(pp)), 2)[:, None] + np.arange(4)
    root = sparse.csr_array(
        (np.hstack(rows).ravel(), columns.ravel(), 4 * np.arange(2 * len(pp) + 1)),
        (2 * len(pp), 2 * len(pp) + 2),
    )
    return root.T @ root
