"""`dbsmooth fit`: learn a site's sensors and motion from recordings."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from dbs_service.cli._common import ConfigArgument, compile_notice, note, option, progress, say
from dbs_service.cli._tables import ColumnOption, TimezoneOption, parse_columns
from dbs_service.files.atomic import is_stream, refuse_to_overwrite


def fit(
    config_path: ConfigArgument,
    readings: Annotated[
        list[Path], option("--readings", help="A file of readings. Repeat it for several.")
    ],
    truth: Annotated[
        list[Path] | None,
        option("--truth", help="Where the tags really were: one file for each --readings."),
    ] = None,
    output: Annotated[
        Path, option("--output", "-o", help="The config to write. An old one is kept as a backup.")
    ] = Path("fitted.toml"),
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
) -> None:
    """Calibrate a site from recordings, with or without the truth, and write its config."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # On matrices this small, threads only spin.
    from msgspec.structs import replace

    from dbs_service.batch.inputs import zone_for
    from dbs_service.calibration import calibrate_site, read_walks
    from dbs_service.config.load import load_config
    from dbs_service.config.write import write_config

    config = load_config(config_path)
    refuse_to_overwrite(output, (*readings, *(truth or ())))
    zone_for(config, timezone)
    site = replace(config.site, timezone=timezone or config.site.timezone)
    walks = read_walks(
        replace(config, site=site), readings, truth or (), note, parse_columns(column)
    )
    with compile_notice(), progress("Fitting", 1.0) as report:
        fitted = calibrate_site(config, walks, report)
    backup = write_config(fitted.config, output, fitted.heading)
    tell = note if is_stream(output) else say
    for line in fitted.report:
        tell(line)
    tell(f"Wrote {output}. Next: dbsmooth serve {shlex.quote(str(output))}")
    if backup is not None:
        note(f"The old {output} is kept as {backup}.")
