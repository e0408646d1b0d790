"""How likely each cell of a lattice makes what is heard, and what is not."""

import math
from dataclasses import replace

import numpy as np

from dbs_core._jit import entry_point
from dbs_core.tracking._grid import cells, model
from dbs_core.tracking._grid.hearing import Average, Errors, Hearing, Receiver, faded
from dbs_core.tracking._grid.lattice import Lattice, Masses
from dbs_core.tracking._grid.learning import Calibration, Lesson
from dbs_core.tracking._records import Records
from dbs_core.tracking._surveys import read_law, read_map

_GAUSSIAN = 128.0, 6  # The freedom and the doublings that make `cells.conclude` a Gaussian.
_KEPT_LAWS = 2 * model.MOST_RECEIVERS
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


class Radio:
    """The receivers' laws on one lattice, and the scratch memory of its cells' filters."""

    def __init__(self, lattice: Lattice, errors: list[Errors]) -> None:
        self.lattice, self._errors, plan = lattice, errors, lattice.plan
        self._filters = np.zeros(-(-lattice.size // cells.BLOCK), cells.FILTERS)
        self._cells = np.minimum(np.arange(len(self._filters) * cells.BLOCK), lattice.size - 1)
        distances = np.linalg.norm(plan.places[:, :2] - lattice.centre[:2], axis=1)
        nearest = np.argsort(distances, kind="stable")[: model.MOST_RECEIVERS]
        self._near = [(plan.listed[at], 0.0, 0.0) for at in nearest.tolist()]
        self._outside = ((lattice.density < 1.0) * plan.is_whole).astype(np.float32)
        self._away = np.log(lattice.density).astype(np.float32) * self._outside
        lasting = sum(each.lasting for each in errors)
        self.lasting_share = lasting / (lasting + sum(each.slow for each in errors) + 1e-9)
        self._least_square, self.fits = 0.0, True  # Whether any cell suits the last stay.
        self._laws: dict[Receiver, Records] = {}
        law = np.zeros(1, cells.LAW)
        self._hear = entry_point(cells.hear, self._filters, law, 0.0, 0.0, 0.0, 0.0, True)
        self._miss = entry_point(cells.miss, self._filters, law, 0.0, 0.0, 0.0)
        self._level_at = entry_point(cells.level_at, self._filters, law, 0)

    def _law(self, receiver: Receiver) -> Records:
        if (law := self._laws.get(receiver)) is None:
            if len(self._laws) >= _KEPT_LAWS:
                del self._laws[next(iter(self._laws))]
            law = self._laws[receiver] = self._lay_out(receiver)
        return law

    def _lay_out(self, receiver: Receiver) -> Records:
        lattice, plan, site = self.lattice, self.lattice.plan, self.lattice.plan.site
        sensor = site.sensors[receiver[0]]
        if sensor.unlisted:
            sensor = replace(sensor, position=(*receiver[1:], site.height))
        z = sensor.position[2]
        # A cell's own size and the near field blunt the law as a difference in height would.
        blunt = (lattice.width**2 + lattice.depth**2) / 12 + model.NEAR_FIELD**2
        places = lattice.x, lattice.y, z + np.sqrt((lattice.z - z) ** 2 + blunt)
        level = read_law(sensor, *places) + sensor.blocked * sensor.blocked_bias
        pivot = 10.0 * sensor.exponent * math.log10(model.PIVOT * plan.apart)
        path = read_law(replace(sensor, power=pivot, offset=0.0, signal_map=None), *places)
        # The law also varies within a cell, by its slope.
        level_square = (lattice.x - sensor.position[0]) ** 2 + (lattice.y - sensor.position[1]) ** 2
        steepness = 10.0 * sensor.exponent / math.log(10.0) / (level_square + (places[2] - z) ** 2)
        loss, variance = np.zeros(lattice.size), steepness**2 * level_square * plan.spacing**2 / 12
        if (grid := sensor.signal_map) is None:  # A map has measured what is in the way.
            loss += lattice.obstacles(sensor.position)
            variance += (model.OBSTACLE_ERROR * loss) ** 2
        elif grid.known is not None:
            known = read_map(grid, lattice.x, lattice.y, grid.known)
            variance += sensor.hidden_bias**2 * (1.0 - known)
        law = np.zeros(len(self._filters), cells.LAW)
        parts = {"level": level - loss, "path": path, "obstacles": -loss, "variance": variance}
        for name, values in parts.items():
            law[name] = values[self._cells].reshape(-1, cells.BLOCK)
        return law

    def of_step(self, hearing: Hearing, seconds: float, learnt: Calibration) -> Masses:
        """The likelihood of a step, `seconds` after the last. Recent readings tell the power."""
        filters, new, factor = self._filters, hearing.new, learnt.factor
        cells.start(filters, learnt.gaussian)
        now, offset = hearing.time, learnt.shifts.get
        for key, heard in hearing.receivers.items():
            time, value, variance, weight, (precision, total), _ = heard
            if time == now:
                worth = weight / variance
                precision, total = precision - worth, total - worth * value
            else:
                precision, total = faded(heard, now - time, self._errors[key[0]])
            if (weight := precision * variance) > 0.01:
                value, variance = total / precision - offset(key, 0.0), variance * factor
                self._hear(filters, self._law(key), value, variance, weight, model.TAIL, False)
        for key, (_, value, variance, weight, _, _) in new:
            value, variance = value - offset(key, 0.0), variance * factor
            self._hear(filters, self._law(key), value, variance, weight, model.TAIL, True)
        if not new:
            return np.ones(self.lattice.size, np.float32)
        weight = math.tanh(seconds / (2.0 * self._errors[new[0][0][0]].time))
        self._weigh_silence(hearing, weight)
        likelihood = self._conclude(*_GAUSSIAN)
        if math.isfinite(seconds):  # Else lasting errors, counted anew, would drive tags outside.
            likelihood *= np.exp(self._away * np.float32(weight))
        return likelihood

    def of_stay(
        self, hearing: Hearing, stay: dict[Receiver, Average], learnt: Calibration
    ) -> Masses:
        """The posterior of a tag whose readings over one stay have these averages."""
        cells.start(self._filters, learnt.gaussian)
        averages, factor, offset = self._averages(hearing, stay), learnt.factor, learnt.shifts.get
        for key, (value, variance) in averages.items():
            value, variance = value - offset(key, 0.0), variance * factor
            self._hear(self._filters, self._law(key), value, variance, 1.0, model.TAIL, True)
        if averages:
            self._weigh_silence(hearing, 1.0)
        # The errors' common variance is unknown, which makes this a Student's t as well.
        doublings = math.ceil(math.log2((model.STAY_TAIL + len(averages)) / 2.0))
        masses = self._conclude(2.0 ** (doublings + 1) - len(averages), doublings)
        self.fits = self._least_square <= model.MISFIT * (len(averages) + 2)
        masses *= self.lattice.prior
        if learnt.outside < 1.0:
            masses *= 1.0 + (learnt.outside - 1.0) * self._outside
        plan = self.lattice.plan
        if any(plan.site.sensors[key[0]].unlisted for key in averages):
            centroid = plan.centroid(hearing) or self.lattice.centre[:2]
            masses *= self.lattice.falling(*centroid, model.NEARBY * plan.apart) ** 2
        masses /= masses.sum()
        return masses

    def _averages(
        self, hearing: Hearing, stay: dict[Receiver, Average]
    ) -> dict[Receiver, tuple[float, float]]:
        """The mean value of each receiver that hears, and its variance."""
        found, gone = {}, hearing.fallen_silent()
        for key, (precision, total) in stay.items():
            is_gone = key in gone or (hearing.together and key not in hearing.receivers)
            if precision > 0.0 and not is_gone:
                white, slow, lasting, _ = self._errors[key[0]]
                found[key] = total / precision, lasting + 1.0 / (precision + 1.0 / (slow + white))
        return found

    def _weigh_silence(self, hearing: Hearing, weight: float) -> None:
        gone, known, misses_unheard = hearing.fallen_silent(), hearing.receivers, hearing.is_long
        silent = [key for key in self._near if key in gone or (misses_unheard and key not in known)]
        if not (silent := [key for key in silent if key[0] not in hearing.excused]):
            return
        heard = (each for key, each in known.items() if key not in gone)
        levels = [(each.recent[1] / each.recent[0], each.variance) for each in heard]
        if not levels:
            return
        (floor, variance), share = min(levels), weight * (1.0 - model.DEAF)
        if hearing.together:
            share *= 1.0 - model.LOST
        else:
            floor -= model.FADING
        for key in silent:
            self._miss(self._filters, self._law(key), floor, variance, share)

    def _conclude(self, freedom: float, doublings: int) -> Masses:
        likelihood = np.empty(len(self._cells), np.float32)
        self._least_square = cells.conclude(self._filters, freedom, doublings, likelihood)
        return likelihood[: self.lattice.size]

    def expected(self, receiver: Receiver, cell: int) -> float:
        """After `of_stay`: what a receiver with no offset would read of a tag in a cell."""
        return self._level_at(self._filters, self._law(receiver), cell)

    def lesson(self, hearing: Hearing, stay: dict[Receiver, Average], masses: Masses) -> Lesson:
        """After `of_stay`, which gave `masses`: what that stay shows."""
        state, best = self._by_cell(self._filters).astype(np.float64), int(masses.argmax())
        mean = state[:3] @ masses
        apart = state[:3] - mean[:, None]
        covariance = (apart * masses) @ apart.T + (state[3:9] @ masses)[_SYMMETRIC]
        residuals = {}
        for key, (value, variance) in self._averages(hearing, stay).items():
            level, path, obstacles, own = self._by_cell(self._law(key))
            left = value - (level + state[0] + state[1] * path + state[2] * obstacles)
            residuals[key] = float(left @ masses), float(left[best]), variance + float(own[best])
        gaussian, outside = np.vstack([covariance, mean]), float(self._outside @ masses)
        return Lesson(gaussian, state[3:9, best][_SYMMETRIC], outside, residuals)

    def _by_cell(self, blocks: Records) -> Masses:
        columns = blocks.view(np.float32).reshape(len(blocks), -1, cells.BLOCK).transpose(1, 0, 2)
        return columns.reshape(len(columns), -1)[:, : self.lattice.size]
