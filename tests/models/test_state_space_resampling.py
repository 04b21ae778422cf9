import itertools

import numpy as np
import pytest
from scipy.special import logsumexp, ndtr

from bpm_cli.integrate.particles.ordering import BUCKETS_PER_KEY, argsort, hilbert_distances, hilbert_keys
from bpm_cli.integrate.particles.resampling import particles_for, resample, trace_path


def plain_resample(values, log_weights, normal):
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(np.exp(log_weights - logsumexp(log_weights))[order])
    return order[np.searchsorted(cumulative, (np.arange(len(values)) + ndtr(normal)) / len(values))]


def resampled(states, log_weights, normal=0.3):
    states = np.array(states, ndmin=2)
    particles = particles_for(states, len(log_weights), groups=1, keyed=len(states) > 1)
    particles.log_weights[:] = log_weights
    if len(states) > 1:
        particles.keys[:] = hilbert_keys(states)
    return resample(particles, 0, ndtr(normal), np.inf), particles.ancestors[0]


def test_a_twisted_filter_resamples_uneven_particles_by_weight_times_twist():
    particles = particles_for(np.array([[3.0, 1.0, 2.0, 0.0]]), 4, groups=1)
    particles.log_weights[:] = np.log([1, 1, 1, 2])
    assert resample(particles, 0, 0.5, 0.5) == 0
    assert particles.states.tolist() == [[3, 1, 2, 0]]
    particles.log_twists[:] = np.log([16, 1, 1, 1])
    assert resample(particles, 0, 0.5, 0.5) == pytest.approx(np.log(5))
    assert particles.states.tolist() == [[1, 3, 3, 3]]
    assert np.exp(-particles.log_weights) == pytest.approx([1, 16, 16, 16])


@pytest.mark.parametrize("count", [1, 2, 7, 100, 3000])
def test_resampling_matches_numpy(count):
    generator = np.random.default_rng(count)
    for _ in range(20):
        values, log_weights = generator.normal(size=(2, count)) * 3
        log_weights[1::3] = -np.inf
        normal = generator.normal()
        log_mean, ancestors = resampled(values, log_weights - 2000, normal)
        assert log_mean == pytest.approx(logsumexp(log_weights) - np.log(count) - 2000, abs=1e-9)
        assert np.array_equal(ancestors, plain_resample(values, log_weights, normal))


@pytest.mark.parametrize("normal", [-40.0, 40.0])
def test_a_particle_of_zero_weight_never_survives(normal):
    assert set(resampled(np.arange(4.0), [-np.inf, 0, 0, -np.inf], normal)[1]) <= {1, 2}


def test_zero_and_undefined_weights_reach_the_caller():
    assert resampled(np.arange(2.0), [-np.inf, -np.inf])[0] == -np.inf
    assert np.isnan(resampled(np.arange(2.0), [0, np.nan])[0])
    assert np.isnan(resampled(np.arange(2.0), [np.nan, -np.inf])[0])


@pytest.mark.parametrize("odd", [0.0, 1e12, np.inf, -np.inf, np.nan])
def test_sorting_survives_ties_and_outliers(odd):
    keys = np.append(np.random.default_rng(1).normal(size=500).round(1), odd)
    order = np.empty(len(keys), np.int64)
    argsort(keys, order, np.empty(BUCKETS_PER_KEY * len(keys), np.int64))
    assert sorted(order) == list(range(len(keys)))
    assert np.isnan(odd) or np.array_equal(order, np.argsort(keys, kind="stable"))


@pytest.mark.parametrize(("axes", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_hilbert_curve_visits_every_cell_by_single_steps(axes, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=axes)))
    distances = hilbert_distances(cells.T.copy(), bits)
    assert sorted(distances) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[np.argsort(distances)], axis=0)).sum(axis=1) == 1).all()


def test_ancestors_in_two_dimensions_are_neighbours_whatever_the_scales():
    standard = np.random.default_rng(2).normal(size=(2, 2000))
    _, ancestors = resampled(standard * [[1e-4], [1e5]] + 7, np.zeros(2000))
    assert sorted(ancestors) == list(range(2000))
    assert np.abs(np.diff(standard[:, ancestors])).mean(axis=1).max() < 0.1


def test_a_path_follows_its_ancestors():
    ancestors = np.array([[2, 0, 1], [1, 2, 0], [1, 1, 1]])
    assert trace_path(ancestors, np.array([0, 3]), np.random.default_rng(0)).tolist() == [1, 2, 1]
