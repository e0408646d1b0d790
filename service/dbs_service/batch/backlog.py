"""Outputs that one call of the engine makes in greater number than memory should hold."""

import math
import pickle
from collections.abc import Iterator
from tempfile import TemporaryFile
from typing import IO

from dbs_service.engine import Engine
from dbs_service.errors import UserError
from dbs_service.messages import Output, Smoothed

_MOST_HELD = 50_000


class Backlog:
    """A track that was held whole comes out all at its end. Most of a long one waits on disk."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._held: list[Output] = []
        self._count = self._stored = 0
        self._file: IO[bytes] | None = None

    def collect(self) -> None:
        """Take what the engine has made so far. Call it between the backward passes of a call."""
        outputs = self._engine.tick(-math.inf)  # Nothing is ever due by then.
        self._held += outputs
        self._count += sum(len(o.estimates) if type(o) is Smoothed else 1 for o in outputs)
        if self._count > _MOST_HELD:
            try:
                self._file = self._file or TemporaryFile()  # noqa: SIM115
                pickle.dump(self._held, self._file)
                self._file.flush()
            except OSError as error:
                raise UserError(
                    f"a long track needs a temporary file ({error.strerror}); set TMPDIR to a "
                    "folder with room"
                ) from None
            self._held, self._count, self._stored = [], 0, self._stored + 1

    def release(self) -> Iterator[Output]:
        """All that was taken, in order."""
        file, held, stored = self._file, self._held, self._stored
        self._file, self._held, self._count, self._stored = None, [], 0, 0
        if file is not None:
            with file:
                file.seek(0)
                for _ in range(stored):
                    yield from pickle.load(file)
        yield from held
