"""The one thread that uses the store, so that no disk holds up the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from dbs_service.logs import Warnings, log
from dbs_service.metrics import Metrics
from dbs_service.store import StoreWriteError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RETRY_SECONDS = 1.0


class Writer:
    """Runs calls on the store, and tries each again until the disk takes it."""

    def __init__(self, metrics: Metrics) -> None:
        self._thread = ThreadPoolExecutor(1, "store")
        self._metrics = metrics
        self._warnings = Warnings()
        self._failing = 0

    def close(self) -> None:
        """Wait for the call under way."""
        self._thread.shutdown(cancel_futures=True)

    async def run(
        self, call: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """The call's result, however long the disk stays full."""
        failed = False
        while True:
            try:
                result = await asyncio.wrap_future(self._thread.submit(call, *args, **kwargs))
            except StoreWriteError as error:
                self._failing += not failed
                failed, self._metrics.writable = True, False
                message = f"{error}. Nothing is lost: QoS 1 readings wait at the broker"
                self._warnings.warn("write", "", message.__str__)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._failing -= failed
            if failed and not self._failing:
                self._metrics.writable = True
                log.info("the state can be written again")
            return result
