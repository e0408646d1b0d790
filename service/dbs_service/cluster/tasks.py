"""Waiting, and tasks that are sure to end."""

import asyncio
import math
from collections.abc import Callable, Collection, Coroutine
from typing import Any

from dbs_service.running import within

_CANCEL_SECONDS = 0.5


async def until(condition: Callable[[], bool]) -> None:
    """Wait for a condition."""
    await within(math.inf, condition)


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


async def race(*runners: Coroutine[Any, Any, object]) -> None:
    """Run these until one returns or raises, and end the others."""
    tasks = [asyncio.create_task(runner) for runner in runners]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await end(tasks)
    for error in [task.exception() for task in tasks if not task.cancelled()]:
        if error:
            raise error
