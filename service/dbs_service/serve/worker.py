"""A worker process: it runs one shard of the tracks, and lives only as long as the service."""

import gc
import os
import pickle
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import msgspec

from dbs_service.config.snapshot import thaw
from dbs_service.console import compile_notice
from dbs_service.errors import UserError
from dbs_service.logs import log, log_to_stderr
from dbs_service.metrics import resident_bytes
from dbs_service.serve.frames import HEADER, PIECE_BYTES, Done, Kind, flatten
from dbs_service.stages import Call, Shard
from dbs_service.web.scene import digest

_LIGHT_LOAD = 500  # Outputs a second. So many go to the live view whole, watched or not.
# Objects. Their number swings by a few a track, and each look for garbage visits every track.
_UNCOLLECTED = 50_000
_read_work = msgspec.msgpack.Decoder(tuple[list[Call], bool | None]).decode


class _Handler:
    _shard: Shard
    _second = _outputs_in_it = 0

    def answer(self, kind: int, body: bytes) -> bytes:
        if kind == Kind.WORK:
            return msgspec.msgpack.encode(self._work(*_read_work(body)))
        return pickle.dumps(getattr(self, f"_{Kind(kind).name.lower()}")(*pickle.loads(body)))

    def _start(self, search_path: list[str], config: Any, lag: float | None, first: bool) -> None:
        sys.path[:] = search_path
        with compile_notice(log.info if first else lambda _: None):
            self._shard = Shard(config, lag)
            self._shard.engine.warm_up()
        gc.freeze()  # A full collection of numba's objects would stall a step for 50 ms.
        gc.set_threshold(_UNCOLLECTED)

    def _configure(self, snapshot: bytes) -> None:
        self._shard = Shard(thaw(snapshot))

    def _vet(self, snapshot: bytes) -> str | None:
        """Why a config cannot run, if it cannot. Any kernel that it needs is made ready."""
        try:
            with compile_notice(log.info):
                Shard(thaw(snapshot)).engine.warm_up()
        except UserError as error:
            return str(error)
        return None

    def _restore(self, tracks: dict[str, bytes], now: float) -> None:
        self._shard.engine.restore(tracks, now)

    def _work(self, calls: list[Call], watched: bool | None) -> Done[Any]:
        outputs, publications, closed_at = self._shard.run(calls)
        outputs = [] if watched is None else outputs
        return Done(
            [item for item in publications if not item.qos],
            [item for item in publications if item.qos],
            closed_at,
            self._shard.next_due,
            flatten(outputs if watched or self._is_light(len(outputs)) else digest(outputs)),
        )

    def _is_light(self, outputs: int) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._outputs_in_it = second, 0
        self._outputs_in_it += outputs
        return self._outputs_in_it <= _LIGHT_LOAD

    def _checkpoint(self) -> list[str]:
        """Set the changed tracks aside for `_collect`, and name those that ended."""
        return self._shard.engine.set_aside()

    def _collect(self) -> dict[str, bytes]:
        return self._shard.engine.collect(PIECE_BYTES)

    def _metrics(self) -> object:
        metrics = self._shard.metrics()
        metrics.memory_bytes = resident_bytes()
        return metrics


def _die_with_parent(lifeline: int) -> None:
    """Even in the middle of a compile, or of a user's endless loop."""
    os.read(lifeline, 1)
    os._exit(0)


def main() -> None:
    """Answer requests on the socket whose descriptor is the argument."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # The service needs us in order to drain.
    threading.Thread(target=_die_with_parent, args=(os.dup(0),), daemon=True).start()
    log_to_stderr()
    worker, channel = _Handler(), socket.socket(fileno=int(sys.argv[1]))
    with suppress(ConnectionError), channel.makefile("rb", 2**18) as requests:
        while len(header := requests.read(HEADER.size)) == HEADER.size:
            size, kind = HEADER.unpack(header)
            if len(body := requests.read(size)) < size:
                break
            try:
                reply = worker.answer(kind, body)
            except UserError as error:
                kind, reply = Kind.FAILURE, str(error).encode(errors="replace")
            channel.sendall(HEADER.pack(len(reply), kind) + reply)


if __name__ == "__main__":
    main()
