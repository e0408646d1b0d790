import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dbs_core._jit import Kernel
from dbs_core._paper import gaussians, messages, stacks
from dbs_core._paper.gaussians import Affine, Normal
from dbs_core._paper.weights import Pass, choose, generator_for, resample
from dbs_core.models import first_model, growth_model, simulate
from tests.support.paper import METHODS, run_paper

COUNTS = list(itertools.product([1, 5], repeat=2))


def rows(stack):
    return stack.transpose(2, 0, 1)


def random_covariances(generator, size, count, rank=None):
    roots = generator.standard_normal((count, size, rank or size + 2))
    return stacks.stacked(roots @ roots.mT)


@pytest.mark.parametrize(("states", "laws"), COUNTS)
def test_conditioning_is_the_kalman_update_whatever_is_shared(states, laws):
    generator = np.random.default_rng(0)
    normal = Normal(generator.random((3, 1, 5)), random_covariances(generator, 3, states, rank=2))
    noise = random_covariances(generator, 2, 1)
    law = Affine(generator.random((2, 3, laws)), generator.random((2, 1, laws)), noise)
    mean, covariance, matrix, offset = (rows(stack) for stack in (*normal, *law[:2]))
    gain = covariance @ matrix.mT @ np.linalg.inv(matrix @ covariance @ matrix.mT + rows(noise))
    value = generator.random((2, 1, 1))

    for result in (
        gaussians.condition(normal, law.equal_to(value)),
        gaussians.invert(normal, law).at(value),
    ):
        expected = mean + gain @ (rows(value) - matrix @ mean - offset)
        np.testing.assert_allclose(rows(result.mean), expected, atol=1e-12)
        expected = covariance - gain @ matrix @ covariance
        np.testing.assert_allclose(rows(result.covariance), expected, atol=1e-12)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("unit", [1.0, 1e-60])
def test_log_densities_differ_from_scipy_by_a_constant(count, unit):
    generator = np.random.default_rng(1)
    means, covariances = generator.random((8, 1, 5)), random_covariances(generator, 8, count)
    result = np.zeros(5)
    scaled = Normal(unit * means, unit**2 * covariances)
    gaussians.add_log_density(scaled, np.zeros((8, 1, 1)), result)
    expected = [
        multivariate_normal.logpdf(means[:, 0, p], cov=covariances[..., p % count])
        for p in range(5)
    ]
    assert np.ptp(result - expected) < 1e-9


@pytest.mark.parametrize("size", [1, 2, 6])
def test_projection_drops_negative_eigenvalues(size):
    generator = np.random.default_rng(2)
    stack = random_covariances(generator, size, 20) - random_covariances(generator, size, 20)
    values, vectors = np.linalg.eigh(rows(stack))
    expected = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
    np.testing.assert_allclose(rows(stacks.semidefinite(stack)), expected, atol=1e-10)


def test_particles_are_picked_in_proportion_and_never_at_weight_zero():
    weights = np.array([0.0, 0.6, 0.0, 0.4, 0.0])
    generator = generator_for(0, 0, Pass.FORWARD)
    assert resample(weights, generator).tolist() == [1, 1, 1, 3, 3]
    chosen = choose(np.tile(weights, (4000, 1)), generator)
    assert set(chosen) == {1, 3}
    assert np.mean(chosen == 1) == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / 4000))


def test_no_two_steps_or_passes_share_random_numbers():
    keys = itertools.product([0, 1, 2**63 - 1], [-1, 0, 1, 2**40], Pass)
    numbers = np.concatenate([generator_for(*key).random(50) for key in keys])
    assert len(set(numbers)) == len(numbers)


def test_each_kernel_is_compiled_once():
    for make, method in itertools.product([first_model, growth_model], METHODS):
        model, prior = make()
        measurements = simulate(model, prior, 3).measurements
        measurements[1] = np.nan
        run_paper(model, prior, measurements, method=method, iterations=2, reuse_weights=False)
    counts = {
        name: len(value.whole.signatures)
        for module in (stacks, gaussians, messages)
        for name, value in vars(module).items()
        if isinstance(value, Kernel)
    }
    assert max(counts.values()) == 1, counts
