import gc
import os
import signal
import sys
from pathlib import Path

import pytest

from dbs_service.cli import main


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Each test runs in a folder of its own, with none of the user's variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for name in [name for name in os.environ if name.startswith("DBSMOOTH_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def save():
    """Write text or bytes, exactly as given."""

    def write(content, name="file.csv"):
        path = Path(name)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def dbsmooth(monkeypatch, capsys):
    """Run a command through the real entry point. Give its output, or its error with `fails`."""

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["dbsmooth", *map(str, arguments)])
        on_terminate = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as stop:
            main()
        gc.unfreeze()
        signal.signal(signal.SIGTERM, on_terminate)
        printed = capsys.readouterr()
        assert bool(stop.value.code) == fails, (stop.value.code, printed)
        return str(stop.value.code) if fails else printed.out + printed.err

    return run
