"""The public recordings, for tests that can do without them."""

import pytest

from benchmarks.recordings import FOLDER


def recording(name):
    """The folder of a set or run, such as `uwb_outdoor/los_a1`."""
    if not (FOLDER / name).is_dir():
        pytest.skip(f"the recording {name} is absent; set DBSMOOTH_DATA to its folder")
    return FOLDER / name
