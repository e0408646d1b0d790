"""A site as the `paper` exchange sees it: x_L is the velocity and x_N the position."""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import Affine
from dbs_core._paper.stacks import above, identity, shared
from dbs_core.tracking._laws import misses, regress
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking._records import ROW, VELOCITY, Records
from dbs_core.tracking._rows import hear
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Site

# A step's values are rows of these, end to end.
_FIELDS = ("sensor", "axis", "delay", "value", "variance", "reference")
_DELAY, _VARIANCE = _FIELDS.index("delay"), _FIELDS.index("variance")
_POINT = np.zeros((3, 3))  # The covariance about which a line is a tangent.
_WILD = 3.0  # In deviations.


class SiteLaws:
    """The `Laws` of a site. There are no drift states: a drift counts as noise."""

    def __init__(self, site: Site, step: float) -> None:
        self.linear_size, self.size = site.dimensions, 2 * site.dimensions
        self._site, self._step = site, step
        self._tables = tables(site, step)
        self.bounds = self._tables.site[0]["bounds"]
        self._drifts = np.array([s.drift**2 + s.shared_drift**2 for s in site.sensors])

    def values(self, readings: list[float], particles: Floats) -> Floats:
        """The rows of `readings`. One far from all that `particles` expect gets a wide error."""
        room = np.zeros(len(readings), ROW)
        heard = room[: hear(self._tables, np.array(readings, dtype=np.float64), room)]
        heard = heard[heard["axis"] < VELOCITY]
        heard["variance"] += self._drifts[heard["sensor"]]
        rows, variances = np.column_stack([heard[name] for name in _FIELDS]), heard["variance"]
        residuals = self._misses(particles, rows)
        squares = residuals.mean(axis=1) ** 2
        wild = squares > _WILD**2 * (residuals.var(axis=1) + variances)
        rows[wild, _VARIANCE] += squares[wild]
        return rows.ravel()

    def transition(self, x_n: Floats, k: int, following: int) -> Affine:
        matrix, noise = self._motion(following - k)
        offset = above(np.zeros((self.linear_size, 1, 1)), x_n)
        return Affine(shared(matrix[:, : self.linear_size]), offset, shared(noise))

    def transition_jacobian(self, state: Floats, k: int, following: int) -> Floats:
        return shared(self._motion(following - k)[0])

    def measurement(self, x_n: Floats, k: int, values: Floats) -> Affine:
        rows = values.reshape(-1, len(_FIELDS))
        # A reading is taken a little off the step's time, and so sees the velocity too.
        matrix = rows[:, _DELAY, None] * self._slopes(x_n.mean(axis=2, keepdims=True), rows)
        offset = self._misses(x_n, rows).reshape(len(rows), 1, x_n.shape[2])
        return Affine(shared(matrix), offset, identity(len(rows)) * rows[:, _VARIANCE, None])

    def measurement_jacobian(self, state: Floats, k: int, values: Floats) -> Floats:
        rows = values.reshape(-1, len(_FIELDS))
        slopes = self._slopes(state[self.linear_size :], rows)
        return shared(np.hstack([rows[:, _DELAY, None] * slopes, slopes]))

    def _motion(self, steps: int) -> tuple[Floats, Floats]:
        motion = self._site.motion
        terms = (steps * self._step, motion.noise, motion.damping_time)
        carry, decay, pp, pv, vv = motion_terms(*map(float, terms))
        blocks = np.array([[[decay, 0.0], [carry, 1.0]], [[vv, pv], [pv, pp]]])
        spread = blocks[:, :, None, :, None] * np.eye(self.linear_size)[:, None]
        matrix, noise = spread.reshape(2, self.size, self.size)
        return matrix, noise

    def _places(self, x_n: Floats) -> Floats:
        places = np.full((3, x_n.shape[2]), float(self._site.height))
        places[: len(x_n)] = x_n[:, 0]
        return places

    def _misses(self, x_n: Floats, rows: Floats) -> Floats:
        places, result = self._places(x_n), np.empty((len(rows), x_n.shape[2]))
        for row, out in zip(_records(rows), result, strict=True):
            misses(self._tables.sensors, self._tables.maps, row, places, out)
        return result

    def _slopes(self, point: Floats, rows: Floats) -> Floats:
        (x, y, z), table = self._places(point)[:, 0].tolist(), self._tables
        slopes = [
            regress(table.sensors, table.maps, row, (x, y, z), _POINT, self.linear_size)[1]
            for row in _records(rows)
        ]
        return np.array(slopes).reshape(-1, 3)[:, : self.linear_size]


def _records(rows: Floats) -> Records:
    records = np.zeros(len(rows), ROW)
    for name, column in zip(_FIELDS, rows.T, strict=True):
        records[name] = column
    return records
