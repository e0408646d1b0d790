"""Calibrating a config from recordings: what `dbsmooth fit` does between reading and writing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dbs_core.errors import NumericalError
from dbs_core.fitting import Calibration, Walk, calibrate
from dbs_service.calibration.recordings import read_walks
from dbs_service.calibration.report import describe
from dbs_service.calibration.rewrite import fitted_config
from dbs_service.config import Config, resolve
from dbs_service.errors import UserError
from dbs_service.text import counted

__all__ = ["Fitted", "calibrate_site", "read_walks"]

_LONGEST_LAG_STEPS = 1000


class Fitted(NamedTuple):
    """The new config, the comment to head its file, the lines to print, and the fit behind them."""

    config: Config
    heading: str
    report: list[str]
    calibration: Calibration


def calibrate_site(
    config: Config, walks: Sequence[Walk], report: Callable[[float], None] = lambda _: None
) -> Fitted:
    """Fit a site to these walks. A lag that the config states is kept."""
    step, lag, _ = resolve.timing(config)
    try:
        calibration = calibrate(
            resolve.site(config),
            resolve.settings(config),
            walks,
            step=step,
            lag=lag,
            may_lengthen_lag=config.smoother.lag is None and lag < _LONGEST_LAG_STEPS * step,
            carried=[
                i for i, sensor in enumerate(config.sensors.values()) if sensor.kind == "gnss"
            ],
            report=report,
        )
    except NumericalError as error:
        raise UserError(
            f"the readings cannot be tracked ({error}); check the sensors' units and positions"
        ) from None
    readings = counted(sum(map(len, walks)), "reading")
    source = f"{readings} of {counted(len(walks), 'walk')}"
    source += ", without the truth" if walks[0].truth is None else ", with the truth"
    heading = f"A dbsmooth site, calibrated by `dbsmooth fit` on {source}."
    lines = [f"Fitted {source}.", "", *describe(config, calibration)]
    return Fitted(fitted_config(config, calibration), heading, lines, calibration)
