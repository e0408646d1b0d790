"""Reading the config again at each SIGHUP."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

from dbs_service.config import Config
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.metrics import Metrics
from dbs_service.succession import read_again


async def keep_reloading(
    asked: asyncio.Event,
    path: Path,
    running: Config,
    metrics: Metrics,
    apply: Callable[[Config], Awaitable[None]],
) -> NoReturn:
    """`apply` raises UserError before it has changed anything, or else puts a config in force."""
    while True:
        await asked.wait()
        asked.clear()
        try:
            await apply(await asyncio.to_thread(read_again, path, running))
        except UserError as error:
            metrics.reloads["refused"] += 1
            log.error("the old config stays: %s", error)
        else:
            metrics.reloads["applied"] += 1
            log.info("reloaded %s", path)
