"""From the masses of cells to the estimate that is published."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.hearing import Hearing, Receiver
from dbs_core.tracking._grid.lattice import SHARES, Lattice, Masses
from dbs_core.tracking._grid.learning import Calibration
from dbs_core.tracking._grid.radio import Radio
from dbs_core.tracking._grid.walking import Belief
from dbs_core.tracking.interface import Mode, Placed, Status
from dbs_core.tracking.site import Site

_UNLIKELY = 1e-3
Vector = tuple[float, float, float]


class Moments(NamedTuple):
    """A step's posterior in brief."""

    position: Vector
    velocity: Vector
    covariance: tuple[float, ...]  # xx, xy, yy, xz, yz, zz
    floors: list[float]
    zones: dict[int, float]
    resting: float
    disagreement: float  # between the chain and the stay
    residuals: dict[Receiver, tuple[float, float]]  # of its readings: in dB, and in deviations
    settled: bool
    fits: bool


def moments_of(
    radio: Radio, belief: Belief, stay: Masses, hearing: Hearing, learnt: Calibration
) -> Moments:
    """Mix the chain's belief with the posterior of the `stay`, which `radio` has just made."""
    lattice, resting, masses = radio.lattice, float(belief[0].sum()), belief.sum(axis=0)
    share = resting * model.RESTING_STAY + (1.0 - resting) * radio.lasting_share
    if hearing.rhythm == 0.0:  # The chain has counted nothing twice, but the stay knows more.
        share = float(bool(hearing.receivers))
    chain, own = (lattice.features @ masses).tolist(), (lattice.features @ stay).tolist()
    means = [a + share * (b - a) for a, b in zip(chain, own, strict=True)]
    x, y, z, xx, xy, yy, xz, yz, zz = means[:SHARES]
    xx, xy, yy, xz, yz = xx - x * x, xy - x * y, yy - y * y, xz - x * z, yz - y * z
    if not lattice.plan.is_whole:
        dx, dy = _core(lattice, (1.0 - share) * masses + share * stay, x, y)
        x, y, xx, xy, yy = x + dx, y + dy, xx + dx * dx, xy + dx * dy, yy + dy * dy
    least = lattice.plan.spacing**2 / 24
    covariance = max(xx, least), xy, max(yy, least), xz, yz, max(zz - z * z, 1e-3)
    apart = own[0] - chain[0], own[1] - chain[1]
    cell, residuals = int(stay.argmax()), {}
    for key, (_, value, variance, _, _, _) in hearing.new:
        residual = value - radio.expected(key, cell)
        residuals[key] = residual, (residual - learnt.shifts.get(key, 0.0)) / math.sqrt(variance)
    zones = SHARES + len(lattice.plan.site.floors)
    return Moments(
        position=(x + lattice.centre[0], y + lattice.centre[1], z + lattice.centre[2]),
        velocity=(0.0, 0.0, 0.0),
        covariance=covariance,
        floors=means[SHARES:zones],
        zones=dict(zip(lattice.zones, means[zones:], strict=True)),
        resting=resting,
        disagreement=(apart[0] ** 2 / covariance[0] + apart[1] ** 2 / covariance[2]) / 2,
        residuals=residuals,
        settled=hearing.readings >= model.SETTLING_READINGS,
        fits=radio.fits,
    )


def _core(lattice: Lattice, masses: Masses, x: float, y: float) -> tuple[float, float]:
    """How far a robust mean lies from the mean."""
    along_x, along_y = lattice.features[0] - x, lattice.features[1] - y
    dx = dy = 0.0
    for _ in range(3):
        squares = (along_x - dx) ** 2 + (along_y - dy) ** 2
        weights = masses / (squares + (model.CORE * lattice.plan.apart) ** 2)
        dx, dy = (float(weights @ along / weights.sum()) for along in (along_x, along_y))
    return dx, dy


def with_velocity(found: Moments, last: Moments, seconds: float, share: float) -> Moments:
    """The last velocity, moved by `share` towards the estimate's own, as far as the tag walks."""
    x, y, z = (
        speed + share * ((1.0 - found.resting) * (new - old) / seconds - speed)
        for speed, new, old in zip(last.velocity, found.position, last.position, strict=True)
    )
    return found._replace(velocity=(x, y, z))


def between(first: Moments, second: Moments, share: float, variance: float) -> Moments:
    """That share of the way from one step to the next, with a `variance` more in the plane."""

    def mixed(own: Sequence[float], other: Sequence[float]) -> list[float]:
        return [a + share * (b - a) for a, b in zip(own, other, strict=True)]

    x, y, z = mixed(first.position, second.position)
    covariance = mixed(first.covariance, second.covariance)
    covariance[0] += variance
    covariance[2] += variance
    zones = {
        zone: (1.0 - share) * first.zones.get(zone, 0.0) + share * second.zones.get(zone, 0.0)
        for zone in first.zones | second.zones
    }
    floors = mixed(first.floors, second.floors)
    return second._replace(
        position=(x, y, z), covariance=tuple(covariance), floors=floors, zones=zones
    )


def result_of(site: Site, found: Moments, settled: bool) -> list[float]:
    """The flat result."""
    (x, y, z), (xx, xy, yy, xz, yz, zz) = found.position, found.covariance
    squares = [deviations**2 for _, deviations in found.residuals.values()]
    status = Status.TRACKING if found.fits else Status.AMBIGUOUS
    status = status if settled else Status.INITIALISING
    result = [float(status), sum(squares) / max(len(squares), 1), 1.0, found.disagreement]
    result += [x, y, *found.velocity[:2], xx, xy, yy]
    if site.dimensions == 3:
        result += [z, found.velocity[2], xz, yz, zz]
    if not (site.floors or site.has_zones):
        return result
    placed = Placed(result)
    placed.floor = max(range(len(found.floors)), key=found.floors.__getitem__, default=0)
    placed.modes = [Mode(1.0, placed.floor, x, y, xx, xy, yy)]
    if site.zones:
        placed.zones = {zone: min(p, 1.0) for zone, p in found.zones.items() if p > _UNLIKELY}
    return placed
