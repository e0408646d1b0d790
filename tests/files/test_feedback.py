import subprocess
import sys

import pytest

from dbs_service.cli import _common
from dbs_service.cli._common import progress

KERNEL = """
import numba
from dbs_service.cli._common import compile_notice

def double(x):
    return 2 * x

double.__module__ = "dbs_core"
with compile_notice():
    kernel = numba.njit(cache=True)(double)
    kernel(1), kernel(1.0)
"""


def test_the_compile_notice_comes_once_and_not_with_a_warm_cache(save):
    command = [sys.executable, save(KERNEL, "kernel.py")]
    cold, warm = (subprocess.run(command, capture_output=True, check=True) for _ in range(2))
    assert (cold.stderr.count(b"Compiling"), warm.stderr) == (1, b"")


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize(("seconds", "shown"), [(0.1, False), (60, True)])
def test_only_long_work_shows_progress(monkeypatch, capsys, terminal, seconds, shown):
    clock = iter([0, seconds])
    monkeypatch.setattr(_common, "monotonic", lambda: next(clock))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress("Working", 200) as report:
        report(50)
    assert ("25%" in capsys.readouterr().err) == shown


def test_a_mistake_ends_the_real_command_with_one_line():
    command = [sys.executable, "-m", "dbs_service", "check", "absent.toml"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (1, "")
    assert run.stderr == "error: absent.toml does not exist; check the name and the folder\n"
