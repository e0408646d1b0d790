"""Lines for the person at the terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO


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
    """Say so, once, if a kernel has to be compiled inside the block. A cached one says nothing."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if module.startswith("dbs_core") and not self.announced:
                self.announced = True
                announce("Compiling the kernels. This takes a while, and happens only once.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
