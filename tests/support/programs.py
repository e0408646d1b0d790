"""Programs that some tests need."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def require(name):
    """The path of a program. Without it the test skips, or fails where all are required."""
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"]
    path = shutil.which(name, path=os.pathsep.join(folders))
    if path is None:
        refuse = pytest.fail if os.environ.get("DBSMOOTH_REQUIRE_PROGRAMS") == "1" else pytest.skip
        refuse(f"{name} is not installed")
    return path


def assert_passes(command, folder):
    """Run a checker of files."""
    program, *arguments = command.split()
    result = subprocess.run(
        [require(program), *arguments], cwd=folder, capture_output=True, text=True
    )
    output = result.stdout + result.stderr
    assert result.returncode == 0, output
    # Some only warn of a key or a kind that they do not know.
    assert not re.search(r"WARN|Unknown key|Failed to parse", output), output
