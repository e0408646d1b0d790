"""The loops in vector instructions, at every way in which a row splits into their widths."""

from typing import NamedTuple

import numpy as np
import pytest

from dbs_core import _simd
from dbs_core._gaussian import condition, mix, project
from dbs_core._jit import kernel
from dbs_core._pinned import Pinned

SIZES = pytest.mark.parametrize("size", [*range(1, 18), 23, 40])


def gaussian_of(size, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size))
    return np.vstack([root @ root.T + np.eye(size), rng.normal(size=size)])


def fenced(array):
    """A copy, and what lies on both sides of it in memory."""
    memory = np.full(array.size + 16, np.nan)
    memory[8:-8] = array.ravel()
    return memory[8:-8].reshape(array.shape), (memory[:8], memory[-8:])


@SIZES
def test_a_kalman_update_is_numpys_and_stays_within_its_arrays(size):
    prior, slope = gaussian_of(size, 0), np.random.default_rng(1).normal(size=size)
    slope[1::3] = 0.0
    (gaussian, fence), (cross, other_fence) = fenced(prior), fenced(np.zeros(size))
    mean, variance = project(gaussian, fenced(slope)[0], cross)
    expected = prior[:-1] @ slope
    np.testing.assert_allclose([mean, variance], [prior[-1] @ slope, expected @ slope])
    condition(gaussian, cross, 0.3, 0.01)
    np.testing.assert_allclose(gaussian[:-1], prior[:-1] - 0.01 * np.outer(expected, expected))
    np.testing.assert_allclose(gaussian[-1], prior[-1] + 0.3 * expected)
    assert np.isnan([fence, other_fence]).all()


@SIZES
def test_mixing_a_corner_matches_its_moments_and_leaves_the_rest(size):
    first, second = gaussian_of(size + 2, 2), gaussian_of(size + 5, 3)
    gap, expected = second[-1, :size] - first[-1, :size], first.copy()
    expected[:size, :size] = 0.7 * first[:size, :size] + 0.3 * second[:size, :size]
    expected[:size, :size] += 0.21 * np.outer(gap, gap)
    expected[-1, :size] += 0.3 * gap
    mix(first, second, 0.3, size)
    np.testing.assert_allclose(first, expected)


class Inner(NamedTuple):
    factors: np.ndarray


class Outer(NamedTuple):
    unused: np.ndarray
    inner: Inner
    gaussian: np.ndarray


@kernel
def scale(parts):
    _simd.scale_both_ways(parts.gaussian, parts.inner.factors)


@SIZES
def test_a_kernel_scales_states_through_pinned_arrays(size):
    prior, factors = gaussian_of(size, 4), np.linspace(0.5, 2.0, size)
    gaussian, fence = fenced(prior)
    scale(Pinned(Outer(np.zeros((2, 3, 4), np.int8), Inner(factors), gaussian)))
    np.testing.assert_allclose(gaussian, prior * np.outer([*factors, 1.0], factors))
    assert np.isnan(fence).all()
