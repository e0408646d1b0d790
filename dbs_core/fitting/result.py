"""What a fit gives."""

from dataclasses import dataclass
from typing import NamedTuple

from dbs_core.fitting._maps import Shape
from dbs_core.fitting._survey import Misplaced
from dbs_core.tracking.site import Site


class Figures(NamedTuple):
    """The 2-D RMSE in metres, and the share of 95% ellipses that held the truth."""

    rmse: float
    coverage: float


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The fitted site, the lag that suits it, and what was found on the way.

    `readings` counts the values used, by sensor. `errors` holds standard errors by a family's first
    sensor and a field, and `unresolved` those fields which the readings left near their prior.
    `truth_shift` is what had to be added to the truth's times, and `unwalked` the share of the
    floor that the signal maps do not know.
    With the truth, `before` and `after` score the given and the fitted site on the same stretches,
    each tracked with laws and maps that were fitted without it.
    """

    site: Site
    lag: float
    readings: dict[int, int]
    errors: dict[tuple[int, str], float]
    unresolved: list[tuple[int, str]]
    misplaced: list[Misplaced]
    truth_shift: float = 0.0
    map_shape: Shape | None = None
    unwalked: float = 0.0
    before: Figures | None = None
    after: Figures | None = None
