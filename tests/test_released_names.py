"""What a program could import from a release, it can import still.

Each line of released_names.txt has a module and its names. Add to it at a release; remove nothing.
"""

from importlib import import_module
from pathlib import Path


def test_every_released_module_and_name_can_be_imported():
    missing = []
    for line in Path(__file__).with_name("released_names.txt").read_text().splitlines():
        path, *names = line.split()
        module = import_module(path)
        missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert missing == []
