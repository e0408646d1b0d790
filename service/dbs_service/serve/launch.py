"""The start of the service: its workers first, since they take longest."""

import asyncio
import sys
from functools import partial

from dbs_service.config import Config
from dbs_service.running import hangups, run_until_signalled
from dbs_service.serve.options import Options
from dbs_service.serve.workers import Workers

__all__ = ["Options", "launch"]


def launch(config: Config, options: Options) -> None:
    """Serve until SIGTERM or SIGINT, and drain. SIGHUP reloads the config."""
    sys.setswitchinterval(0.001)  # The store's thread holds up acknowledgements while it waits.
    run_until_signalled(partial(_serve, config, options))


async def _serve(config: Config, options: Options, stop: asyncio.Event) -> None:
    reload = hangups()
    async with Workers(options.workers, config, options.lag) as workers:
        # Imported only now, while the workers are loading their kernels.
        from dbs_service.serve.service import Service

        await Service(config, options, workers).run(stop, reload)
