"""The service's end of its worker processes, which share the tracks by a stable hash."""

import asyncio
import os
import pickle
import socket
import subprocess
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, Self, cast
from zlib import crc32

import msgspec

from dbs_service.config import Config
from dbs_service.config.snapshot import freeze
from dbs_service.errors import UserError
from dbs_service.messages import Estimate, StateEstimate
from dbs_service.metrics import ShardMetrics
from dbs_service.serve.frames import HEADER, PIECE_BYTES, Done, Kind
from dbs_service.stages import Add, Call, Recall

_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class _Child(asyncio.Protocol):
    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self.socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "dbs_service.serve.worker", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | os.environ,
                start_new_session=True,
            )
        self.working = 0
        self._fail = fail
        self._awaited: deque[Callable[[bytearray], None]] = deque()
        self._received = bytearray()
        self._transport: asyncio.Transport | None = None

    def send(self, kind: Kind, body: bytes, on_reply: Callable[[bytearray], None]) -> None:
        self._awaited.append(on_reply)
        if self._transport and not self._transport.is_closing():
            self._transport.write(HEADER.pack(len(body), kind) + body)

    def ask(self, kind: Kind, *arguments: object) -> asyncio.Future[Any]:
        answer = asyncio.get_running_loop().create_future()

        def settle(body: bytearray) -> None:
            if not answer.done():
                answer.set_result(pickle.loads(body))

        self.send(kind, pickle.dumps(arguments), settle)
        return answer

    def end(self) -> None:
        self._fail = lambda _: None
        (self._transport or self.socket).close()
        self._process.kill()
        self._process.communicate()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= HEADER.size:
            size, kind = HEADER.unpack_from(received)
            if len(received) < (end := HEADER.size + size):
                return
            body = received[HEADER.size : end]
            del received[:end]
            if kind == Kind.FAILURE:
                self._fail(UserError(body.decode()))
                return
            self._awaited.popleft()(body)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None and not isinstance(exc, OSError):
            return self._fail(exc)
        return self._fail(
            UserError(
                f"the worker process {self._process.pid} has died, perhaps for want of memory; "
                "start the service again, and with --state it resumes where it was"
            )
        )


class Workers:
    """The processes start at once, so that they load their kernels while the service sets up."""

    def __init__(self, count: int, config: Config, lag: float | None) -> None:
        self._failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._workers = [_Child(self.fail) for _ in range(count)]
        self._config, self._lag = config, lag
        done: Any = Done[StateEstimate] if config.model else Done[Estimate]
        self._read_done: Callable[[bytearray], Done[Any]] = msgspec.msgpack.Decoder(done).decode
        self._due = [0.0] * count

    async def __aenter__(self) -> Self:
        for worker in self._workers:
            await _connect(worker)
        first = self._workers[0]
        self.warm = asyncio.gather(
            *(
                w.ask(Kind.START, sys.path, self._config, self._lag, w is first)
                for w in self._workers
            )
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.end()

    @property
    def have_room(self) -> bool:
        """Whether to hand out more. A second batch in waiting keeps a worker from idling."""
        return all(worker.working < 2 for worker in self._workers)

    @property
    def next_due(self) -> float:
        """No tick before this time has any effect, as of the last replies."""
        return min(self._due)

    async def watch(self) -> None:
        """Raise the first failure."""
        raise await self._failure

    def fail(self, error: Exception) -> None:
        """End `watch`, and so the service."""
        if not self._failure.done():
            self._failure.set_result(error)

    async def configure(self, snapshot: bytes) -> None:
        """Before any track is restored, go back to the config that it was saved under."""
        if snapshot != freeze(self._config, self._lag):
            await asyncio.gather(*(w.ask(Kind.CONFIGURE, snapshot) for w in self._workers))

    async def vet(self, snapshot: bytes) -> None:
        """Raise UserError if the engines cannot run a config."""
        if problem := await self._workers[0].ask(Kind.VET, snapshot):
            raise UserError(problem)

    async def restore(self, tracks: Iterable[tuple[str, bytes]], now: float) -> None:
        """Hand out saved tracks, however many workers saved them."""
        shares: list[dict[str, bytes]] = [{} for _ in self._workers]
        for name, state in tracks:
            shares[index := self._index(name)][name] = state
            if len(shares[index]) * len(state) >= PIECE_BYTES:
                await self._workers[index].ask(Kind.RESTORE, shares[index], now)
                shares[index] = {}
        for worker, share in zip(self._workers, shares, strict=True):
            await worker.ask(Kind.RESTORE, share, now)

    def work(
        self, calls: list[Call], watched: bool | None, on_done: Callable[[Done[Any]], None]
    ) -> int:
        """Hand out calls. `on_done` is called later, as many times as this returns.

        The live view gets all outputs if it is `watched`, else a few, and with None, none.
        """
        shares = [(index, share) for index, share in enumerate(self._share(calls)) if share]
        for index, share in shares:
            self._start(index, msgspec.msgpack.encode((share, watched)), on_done)
        return len(shares)

    def checkpoint(self) -> asyncio.Future[list[list[str]]]:
        """Set the changed tracks aside, as of the calls handed out so far, and name the ended."""
        return asyncio.gather(*(worker.ask(Kind.CHECKPOINT) for worker in self._workers))

    async def collect(self) -> AsyncIterator[dict[str, bytes]]:
        """The tracks that were set aside, a few at a time."""
        for worker in self._workers:
            while piece := await worker.ask(Kind.COLLECT):
                yield piece

    def metrics(self) -> asyncio.Future[list[ShardMetrics]]:
        """What each worker has measured."""
        return asyncio.gather(*(worker.ask(Kind.METRICS) for worker in self._workers))

    def _start(self, index: int, request: bytes, on_done: Callable[[Done[Any]], None]) -> None:
        worker = self._workers[index]

        def finish(body: bytearray) -> None:
            done = self._read_done(body)
            worker.working -= 1
            self._due[index] = done.next_due
            on_done(done)

        worker.working += 1
        worker.send(Kind.WORK, request, finish)

    def _share(self, calls: list[Call]) -> list[list[Call]]:
        if len(self._workers) == 1:
            return [calls]
        shares: list[list[Call]] = [[] for _ in self._workers]
        for call in calls:
            if isinstance(call, (Add, Recall)):
                shares[self._index(call.track)].append(call)
            else:
                for share in shares:
                    share.append(call)
        return shares

    def _index(self, track: str) -> int:
        return crc32(track.encode()) % len(self._workers)


async def _connect(worker: _Child) -> None:
    await asyncio.get_running_loop().create_unix_connection(lambda: worker, sock=worker.socket)
