"""From an estimate to what is drawn of it, for each kind of site."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Protocol

import msgspec

from dbs_service.config import Config, resolve
from dbs_service.messages import Estimate, StateEstimate

Mark = tuple[float, float, float, float, float]
"""A point and its covariance: x, y, cov_xx, cov_xy, cov_yy."""

_CHARTED_STATES = 6
_LISTED_STATES = 64


class Projection(Protocol):
    """`layout` tells the page how to read the numbers; a smoothed row has `width` of them."""

    @property
    def layout(self) -> Literal["local", "globe", "charts"]: ...

    @property
    def width(self) -> int: ...

    def rows(self, estimates: Sequence[Any], lead: float) -> list[float]:
        """A row for each estimate, end to end, with `lead` before each."""

    def marks(self, estimate: Any) -> list[Mark]:
        """The points that the estimate places on the map."""

    def facts(self, estimate: Any) -> dict[str, Any]:
        """What to tell of a picked track."""


def projection_for(config: Config) -> Projection:
    """The projection that suits the site."""
    if config.model is not None:
        return _StatePoints(config.view.positions) if config.view.positions else _StateCharts()
    return _Globe() if config.site.origin is None and _is_in_degrees(config) else _Local()


def _is_in_degrees(config: Config) -> bool:
    if zones := resolve.zones(config):
        return zones[0].in_degrees
    return any(
        sensor.kind == "gnss" or (sensor.kind, name) == ("rssi", resolve.ANY_SENSOR)
        for name, sensor in config.sensors.items()
    )


class _Local:
    """Metres in the site's frame."""

    layout: Literal["local", "globe"] = "local"
    width = 2

    def rows(self, estimates: Sequence[Estimate], lead: float) -> list[float]:
        return [number for each in estimates for number in (lead, each.x, each.y)]

    def marks(self, estimate: Estimate) -> list[Mark]:
        return [(estimate.x, estimate.y, estimate.cov_xx, estimate.cov_xy, estimate.cov_yy)]

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        return msgspec.structs.asdict(estimate)


class _Globe(_Local):
    """Longitude and latitude, since each track has a frame of its own. Covariances stay in m²."""

    layout = "globe"

    def rows(self, estimates: Sequence[Estimate], lead: float) -> list[float]:
        return [
            number for each in estimates for place in _places(each) for number in (lead, *place)
        ]

    def marks(self, estimate: Estimate) -> list[Mark]:
        spread = estimate.cov_xx, estimate.cov_xy, estimate.cov_yy
        return [(*place, *spread) for place in _places(estimate)]


def _places(estimate: Estimate) -> list[tuple[float, float]]:
    if estimate.longitude is None or estimate.latitude is None:
        return []
    return [(estimate.longitude, estimate.latitude)]


class _StateFacts:
    def facts(self, estimate: StateEstimate) -> dict[str, Any]:
        state = estimate.state[:_LISTED_STATES]
        return {"state": state, "deviations": [_deviation(estimate, i) for i in range(len(state))]}


class _StatePoints(_StateFacts):
    """Pairs of states as points. With an index beyond the state there are none."""

    layout: Literal["local"] = "local"

    def __init__(self, positions: Sequence[tuple[int, int]]) -> None:
        self._positions = positions
        self._indices = [index for pair in positions for index in pair]
        self._states_needed = max(self._indices) + 1
        self.width = len(self._indices)

    def rows(self, estimates: Sequence[StateEstimate], lead: float) -> list[float]:
        if len(estimates[0].state) < self._states_needed:
            return []
        return [n for each in estimates for n in (lead, *(each.state[i] for i in self._indices))]

    def marks(self, estimate: StateEstimate) -> list[Mark]:
        mean, cov = estimate.state, estimate.covariance
        if len(mean) < self._states_needed:
            return []
        return [(mean[x], mean[y], cov[x][x], cov[x][y], cov[y][y]) for x, y in self._positions]


class _StateCharts(_StateFacts):
    """The time, then the mean and deviation of each of the first states; NaN past the last."""

    layout: Literal["charts"] = "charts"
    width = 1 + 2 * _CHARTED_STATES

    def rows(self, estimates: Sequence[StateEstimate], lead: float) -> list[float]:
        rows: list[float] = []
        for estimate in estimates:
            charted = estimate.state[:_CHARTED_STATES]
            rows += lead, estimate.t
            for index, mean in enumerate(charted):
                rows += mean, _deviation(estimate, index)
            rows += [math.nan] * 2 * (_CHARTED_STATES - len(charted))
        return rows

    def marks(self, estimate: StateEstimate) -> list[Mark]:
        return []


def _deviation(estimate: StateEstimate, index: int) -> float:
    return math.sqrt(max(estimate.covariance[index][index], 0.0))
