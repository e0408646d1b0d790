"""Hearing a broker's messages for a while, as `record` and `check --listen` do."""

import asyncio
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from dbs_service.cli._common import note
from dbs_service.endpoints import Broker
from dbs_service.errors import UserError
from dbs_service.mqtt import BrokerError, Link, Message, Selection, connect, keep_connected


def watch(
    broker: Broker,
    topics: Sequence[str],
    payload_limit: int,
    duration: float | None,
    *,
    ready: Callable[[], None],
    hear: Callable[[Message], None],
) -> None:
    """Hand on messages for `duration` seconds from `ready`, or until Ctrl-C or SIGTERM.

    The broker must answer at first; after that it is waited for. `ready` runs on the event loop.
    """
    if duration is not None and not duration > 0:
        raise UserError(f"--duration is {duration:g}; give seconds above 0")
    answered = connected = False
    selection = Selection(topics)

    async def use(stop: Callable[[], object], link: Link) -> None:
        nonlocal answered, connected
        await link.subscribe(topics)
        if answered:
            note(f"Connected to {broker} again.")
        else:
            ready()
            if duration is not None:
                asyncio.get_running_loop().call_later(duration, stop)
        answered = connected = True
        async for message in link.messages():
            if selection.admits(message, time.time()):
                hear(message)

    def report(error: BrokerError) -> None:
        nonlocal connected
        if not answered:
            raise error
        if connected:
            note(f"Lost {broker}; what is sent until it is back will be missed.")
        connected = False

    async def run() -> None:
        task = asyncio.current_task()
        assert task is not None
        with suppress(NotImplementedError):  # Windows
            # A shell starts a background job with SIGINT ignored, and Python leaves it so.
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        opener = partial(connect, broker, payload_limit=payload_limit)
        await keep_connected(opener, partial(use, task.cancel), report)

    with suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(run())
