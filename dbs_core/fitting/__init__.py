"""Learning a site's sensors and motion from recorded walks, with the truth or without."""

from collections.abc import Callable, Collection, Sequence

from dbs_core.fitting._blind import fit_without_truth
from dbs_core.fitting._errors import FEWEST_READINGS
from dbs_core.fitting._laws import SLOPES
from dbs_core.fitting._surveyed import fit_with_truth
from dbs_core.fitting._trials import Job, Runner
from dbs_core.fitting.result import Calibration
from dbs_core.fitting.walks import Truth, Walk
from dbs_core.settings import Settings
from dbs_core.tracking.site import Site

__all__ = ["FEWEST_READINGS", "SLOPES", "Calibration", "Truth", "Walk", "calibrate"]


def calibrate(
    site: Site,
    settings: Settings,
    walks: Sequence[Walk],
    *,
    step: float,
    lag: float,
    may_lengthen_lag: bool = False,
    carried: Collection[int] = (),
    report: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """Fit `site` to walks that all have a truth, or all have none.

    Some sensor must have `FEWEST_READINGS`. `carried` lists the sensors of which each tag has its
    own, as with satellite fixes. `report` is given the share of the work that is done.
    """
    method = fit_without_truth if walks[0].truth is None else fit_with_truth
    runner = Runner(min(settings.particles, Settings().particles), step)
    return method(
        Job(
            site=site,
            walks=walks,
            runner=runner,
            lag=lag,
            may_lengthen_lag=may_lengthen_lag,
            carried=frozenset(carried),
            report=report,
        )
    )
