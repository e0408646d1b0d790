"""The ring buffer of the built-in tracker's steps."""

import numpy as np
import pytest

from dbs_core import ModelError
from dbs_core._extrinsic.ring import Ring


def test_the_ring_keeps_records_of_any_length_in_order():
    generator, ring, kept = np.random.default_rng(0), Ring(), []
    for number in range(2000):
        length = int(generator.choice([10, 11, 40, 300], p=[0.6, 0.3, 0.08, 0.02]))
        kept.append(np.r_[length, np.full(length - 1, number)].astype(float))
        ring.append(kept[-1], length)
        count, action = int(generator.integers(len(kept) + 1)), generator.integers(12)
        if action == 0:
            ring.forget(count)
            del kept[:count]
        elif action == 1:
            ring.rewind(count)
            del kept[len(kept) - count :]
        elif action == 2:
            state, ring = ring.dump(), Ring()
            ring.load(state)
        for start, record in zip(ring.starts(), kept, strict=True):
            np.testing.assert_array_equal(ring.pool[start : start + len(record)], record)


@pytest.mark.parametrize("state", [b"", b"junk" * 9, np.array([2.0, 0.0]).tobytes()])
def test_damaged_or_newer_steps_are_refused(state):
    with pytest.raises(ModelError, match="damaged"):
        Ring().load(state)
