"""`dbsmooth serve`."""

from pathlib import Path
from typing import Annotated

from dbs_service.cli._common import ConfigArgument, LagOption, option, parse_lag, require_posix


def serve(
    config_path: ConfigArgument,
    mqtt: Annotated[
        str | None,
        option(
            "--mqtt",
            metavar="URL",
            help="Your broker, as mqtt://HOST:PORT or mqtts://HOST:PORT. With none, the embedded "
            "broker runs at 127.0.0.1:1883.",
        ),
    ] = None,
    http: Annotated[
        str | None,
        option(
            "--http",
            metavar="HOST:PORT",
            help="Where to serve the live view, metrics and probes; else 127.0.0.1:8080. "
            "Port 0 takes a free one.",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        option(
            "--state", metavar="DIR", help="Keep the state here, so that a crash loses nothing."
        ),
    ] = None,
    lag: LagOption = None,
    workers: Annotated[
        int, option("--workers", min=1, max=256, help="Processes that share the tracks.")
    ] = 1,
    accept_changes: Annotated[
        bool,
        option(
            "--accept-changes",
            help="If the tracks cannot go on under this config, copy the state and end them.",
        ),
    ] = False,
) -> None:
    """Run the service: readings in over MQTT, filtered and smoothed tracks out."""
    require_posix()
    from dbs_service.config.load import load_config
    from dbs_service.serve.launch import Options, launch

    options = Options(config_path, mqtt, http, state, parse_lag(lag), workers, accept_changes)
    launch(load_config(config_path), options)
