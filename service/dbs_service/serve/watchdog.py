"""Noticing a worker or a disk that has stopped answering."""

import asyncio
from collections.abc import Callable
from typing import NoReturn

from dbs_service.errors import UserError
from dbs_service.logs import Warnings

_ROUND_SECONDS = 1.0
_STUCK_ROUNDS, _HOPELESS_ROUNDS = 30, 600


class Watchdog:
    """`awaited` names a batch and what it waits for. `problem` is set while that stays the same."""

    def __init__(self, awaited: Callable[[], tuple[int, str] | None]) -> None:
        self.problem: str | None = None
        self._awaited = awaited

    async def run(self) -> NoReturn:
        """Time is counted in rounds, so that a pause of the whole machine is no hang."""
        warnings, last, rounds = Warnings(), None, 0
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            last, before = self._awaited(), last
            rounds = rounds + 1 if last == before else 0
            self.problem = (
                f"{last[1]} does not answer" if last and rounds >= _STUCK_ROUNDS else None
            )
            if self.problem and rounds >= _HOPELESS_ROUNDS:
                remedy = "start the service again, and it resumes from what it has saved"
                raise UserError(f"{self.problem}; {remedy}")
            if self.problem:
                warnings.warn("stuck", "", f"{self.problem}, so readings wait".__str__)
