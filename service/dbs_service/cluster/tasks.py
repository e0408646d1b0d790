"""Waiting, and tasks that are sure to end."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any

from dbs_service.running import end, within

__all__ = ["end", "race", "until"]


async def until(condition: Callable[[], bool]) -> None:
    """Wait for a condition."""
    await within(math.inf, condition)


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
