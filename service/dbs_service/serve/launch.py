"""The service's process: its event loop, its signals and its workers."""

import asyncio
import signal
import sys
from pathlib import Path
from typing import NamedTuple

import uvloop

from dbs_service.config import Config
from dbs_service.errors import UserError
from dbs_service.logs import log_to_stderr
from dbs_service.serve.workers import Workers


class Options(NamedTuple):
    """What the command line adds to the config."""

    config_path: Path
    mqtt: str | None
    http: str | None
    state: Path | None
    lag: float | None
    workers: int
    accept_changes: bool


def launch(config: Config, options: Options) -> None:
    """Serve until SIGTERM or SIGINT, and drain. A second signal cuts that short."""
    log_to_stderr()
    sys.setswitchinterval(0.001)  # The store's thread holds up acknowledgements while it waits.
    try:
        uvloop.run(_run(config, options))
    except asyncio.CancelledError:
        raise UserError("stopped before the drain was over") from None


async def _run(config: Config, options: Options) -> None:
    stop, main = asyncio.Event(), asyncio.current_task()

    def on_signal() -> None:
        if stop.is_set() and main:
            main.cancel()
        stop.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    async with Workers(options.workers, config, options.lag) as workers:
        # Imported only now, while the workers are loading their kernels.
        from dbs_service.serve.service import Service

        await Service(config, options, workers).run(stop)
