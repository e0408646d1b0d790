"""Hearing a broker's messages for a while, as `record` and `check --listen` do."""

import asyncio
import signal
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from dbs_service.cli._common import note
from dbs_service.endpoints import Broker
from dbs_service.errors import UserError
from dbs_service.mqtt import BrokerError, Link, Message, connect, keep_connected


async def watch(
    broker: Broker,
    topics: Sequence[str],
    payload_limit: int,
    *,
    ready: Callable[[], None],
    hear: Callable[[Message], None],
) -> None:
    """Hand on messages until cancelled. A broker must answer at first; later it is waited for."""
    answered = connected = False

    async def use(link: Link) -> None:
        nonlocal answered, connected
        await link.subscribe(topics)
        if answered:
            note(f"Connected to {broker} again.")
        else:
            ready()
        answered = connected = True
        async for message in link.messages():
            hear(message)

    def report(error: BrokerError) -> None:
        nonlocal connected
        if not answered:
            raise error
        if connected:
            note(f"Lost {broker}; what is sent until it is back will be missed.")
        connected = False

    await keep_connected(partial(connect, broker, payload_limit=payload_limit), use, report)


def run_for(duration: float | None, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run until `duration` seconds have passed, or until Ctrl-C or SIGTERM."""
    if duration is not None and not duration > 0:
        raise UserError(f"--duration is {duration:g}; give seconds above 0")

    async def run() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work())
        with suppress(NotImplementedError):  # Windows
            loop.add_signal_handler(signal.SIGTERM, task.cancel)
        if duration is not None:
            loop.call_later(duration, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    with suppress(KeyboardInterrupt):
        asyncio.run(run())
