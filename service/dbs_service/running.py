"""Running until told to stop: the event loop, the signals, and waiting for a drain."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine
from typing import Any

from dbs_service.errors import UserError
from dbs_service.logs import log_to_stderr

_CANCEL_SECONDS = 0.5


def run(main: Coroutine[Any, Any, None]) -> None:
    """Run on uvloop, which is faster, or on asyncio's own loop where that is not installed."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


def run_until_signalled(main: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run `main`, and set its event on SIGTERM or SIGINT. A second signal cancels it."""
    log_to_stderr()
    try:
        run(_run(main))
    except asyncio.CancelledError:
        raise UserError("stopped before the drain was over") from None


async def _run(main: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    stop, task = asyncio.Event(), asyncio.current_task()

    def on_signal() -> None:
        if stop.is_set() and task:
            task.cancel()
        stop.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    await main(stop)


def hangups() -> asyncio.Event:
    """An event that SIGHUP sets, where it would have ended the process."""
    event = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, event.set)
    return event


async def within(seconds: float, condition: Callable[[], bool]) -> None:
    """Wait until `condition()` holds, but no longer than `seconds`."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.005)


def first_error(error: BaseException) -> BaseException:
    """The first exception in a group, however deeply it is nested."""
    return first_error(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


async def end(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel tasks until they have ended: nats-py and `wait_for` can each swallow a cancel."""
    interruption = None
    while running := [task for task in tasks if task.cancel()]:
        try:
            await asyncio.wait(running, timeout=_CANCEL_SECONDS)
        except asyncio.CancelledError as error:
            interruption = error
    if interruption:
        raise interruption
