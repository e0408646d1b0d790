"""Lines for the person at the terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_PROGRESS_SECONDS = 5.0


def say(line: str = "") -> None:
    """Print a result. Pass users' text through `text.printable` first."""
    _write(line, sys.stdout)


def note(line: str) -> None:
    """Print a remark, apart from the results."""
    _write(line, sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def compile_notice(announce: Callable[[str], None] = note) -> Iterator[None]:
    """Say so if kernels have to be compiled inside the block, and now and then how far that is."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        count, said = 0, 0.0

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if not module.startswith("dbs_core"):
                return
            if self.count == 0:
                announce("Compiling the kernels. This takes a while, and happens only once.")
                self.said = time.monotonic()
            elif time.monotonic() - self.said >= _PROGRESS_SECONDS:
                announce(f"  {self.count} done")
                self.said = time.monotonic()
            self.count += 1

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
