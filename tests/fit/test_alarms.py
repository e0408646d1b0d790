"""The alarms of `fit`, on seeded walks whose errors depend on the place and the heading."""

from collections import Counter

import pytest

from benchmarks.alarms import KINDS, alarms, judge, simulated


@pytest.mark.parametrize("kind", KINDS)
def test_sound_sites_raise_none(kind):
    assert [alarms(*simulated(kind, seed)) for seed in range(4)] == [([], 0.0)] * 4


@pytest.mark.slow
def test_planted_faults_are_found():
    tally = sum((judge(*simulated("range", seed), seed) for seed in range(4)), Counter())
    assert tally["found"] >= 3 and tally["found_clock"] == 4 and tally["found_blindly"] >= 1
    assert tally["misplaced"] == tally["blindly"] == tally["clock"] == 0
