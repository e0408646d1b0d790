"""What a fit gives."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dbs_core.fitting._maps import Shape
from dbs_core.fitting._survey import Misplaced
from dbs_core.tracking.site import Site

Part = Literal["latency", "laws", "maps", "presence", "errors", "motion", "lag", "error bars"]
"""What a fit tries, one after another."""


class Figures(NamedTuple):
    """The 2-D RMSE in metres, and the share of 95% ellipses that held the truth."""

    rmse: float
    coverage: float


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The fitted site, the lag that suits it, and what was found on the way.

    `verdicts` says of each part that was tried whether it was kept.
    `uncarried` means that too few tags were recorded to fit the sensors that they carry.
    `readings` counts the values used, by sensor. `errors` holds standard errors by a family's first
    sensor and a field, and `unresolved` those fields which the readings left near their prior.
    `truth_shift` is what had to be added to the truth's times, and `unwalked` the share of the
    floor that the signal maps do not know.
    With the truth, `before` and `after` score the given and the fitted site on the same stretches,
    each tracked with laws and maps that were fitted without it. `elsewhere` scores each quarter of
    the floor with the maps of the other three.
    """

    site: Site
    lag: float
    readings: dict[int, int]
    errors: dict[tuple[int, str], float]
    unresolved: list[tuple[int, str]]
    misplaced: list[Misplaced]
    verdicts: dict[Part, bool] = field(default_factory=dict)
    uncarried: bool = False
    truth_shift: float = 0.0
    map_shape: Shape | None = None
    unwalked: float = 0.0
    before: Figures | None = None
    after: Figures | None = None
    elsewhere: Figures | None = None
