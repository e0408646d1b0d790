"""Programs that some tests need."""

import os
import shutil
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
