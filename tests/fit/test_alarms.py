"""The alarms of `fit`, on seeded walks whose errors depend on the place and the heading."""

from collections import Counter

import pytest

from benchmarks.alarms import KINDS, alarms, judge, simulated


@pytest.mark.parametrize("kind", KINDS)
def test_sound_sites_raise_none(kind):
    assert [alarms(*simulated(kind, seed)) for seed in range(4)] == [([], 0.0)] * 4


@pytest.mark.slow
def test_most_planted_faults_are_found():
    walks = [(kind, seed) for kind in ("range", "tdoa", "bearing") for seed in range(4)]
    tally = sum((judge(*simulated(kind, seed), seed) for kind, seed in walks), Counter())
    assert tally["found"] >= 8 and tally["found_clock"] >= 11 and tally["found_blindly"] >= 2
    assert tally["misplaced"] == tally["blindly"] == tally["clock"] == 0
