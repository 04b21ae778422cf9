import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri
from scipy.stats import qmc

from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.sobol import sobol_generators
from bpm_cli.randomness.source import Source, draw_keys
from bpm_cli.randomness.streams import fill_normals, fill_uniforms, to_normals


def nets(units, count, width=1, averaging="within_units", numbers="rqmc", seed=0):
    """Uniforms shaped (units, samples, coordinates)."""
    layout = Layout.even(units, count, width=width, uniform=True, averaging=averaging)
    return Source(layout, numbers).draw(np.random.default_rng(seed)).T.reshape(units, count, width)


def splitmix_twin(key, count):
    state = np.uint64(key) + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return (((state ^ (state >> 31)) >> 12) + 0.5) / 2**52


def test_streams_equal_their_numpy_twins():
    uniforms, normals, twin = np.empty(3000), np.empty(2999), splitmix_twin(7, 3000)
    fill_uniforms(uniforms, np.uint64(7))
    fill_normals(normals, np.uint64(7))
    np.testing.assert_array_equal(uniforms, twin)
    pairs = np.sqrt(-2 * np.log(twin[::2])) * np.exp(2j * np.pi * (twin[1::2] - 0.5))
    np.testing.assert_allclose(normals, [*pairs.real[:-1], *pairs.imag[:-1], pairs.real[-1]], atol=1e-13)
    to_normals(uniforms)
    np.testing.assert_allclose(uniforms, ndtri(twin), rtol=1e-14)


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
def test_each_number_is_standard_normal_and_units_are_independent(numbers):
    u = Source(Layout.even(20_000, 50, averaging="within_units"), numbers).draw(np.random.default_rng(1))
    u = u.reshape(20_000, 50)
    for sample in (0, 1, 49):
        assert stats.kstest(u[:, sample], "norm").pvalue > 1e-3
        assert abs(np.corrcoef(u[1:, sample], u[:-1, sample])[0, 1]) < 4 / np.sqrt(len(u))


def test_generators_give_scipys_unscrambled_points():
    columns = sobol_generators(5, 6)
    points = np.zeros((1, 5), np.uint64)
    for digit in range(6):
        points = np.vstack([points, points ^ columns[:, digit]])
    assert {tuple(row) for row in points / 2.0**64} == set(map(tuple, qmc.Sobol(5, scramble=False).random(64)))
    np.testing.assert_array_equal(sobol_generators(1, 6)[0], columns[0])
    np.testing.assert_array_equal(sobol_generators(8, 12), sobol_generators(9, 12)[:8])  # Ours, and SciPy's.


def test_scrambled_points_still_form_a_net():
    for points in nets(20, 64, width=2):
        for splits in range(7):
            boxes = np.floor(points * [2**splits, 2 ** (6 - splits)])
            assert len(np.unique(boxes, axis=0)) == 64


def test_integration_error_is_distributed_as_under_scipys_scrambling():
    def integrand(points):
        return np.exp(points @ [1.0, 0.7, -0.5]).mean(axis=-1)

    theirs = [integrand(qmc.Sobol(3, seed=seed).random(32)) for seed in range(700)]
    assert stats.ks_2samp(integrand(nets(5000, 32, width=3)), theirs).pvalue > 1e-3
    assert stats.ks_2samp(integrand(nets(5000, 32, width=3, numbers="mc")), theirs).pvalue < 1e-9


def test_rqmc_variance_falls_faster_than_one_over_n():
    def exponent(numbers):
        counts = [4, 16, 64, 256]
        variances = [np.exp(nets(4000, count, numbers=numbers)).mean(axis=1).var() for count in counts]
        return np.polyfit(np.log(counts), np.log(variances), 1)[0]

    assert exponent("mc") == pytest.approx(-1, abs=0.1)
    assert exponent("rqmc") < -2.5


def test_a_weight_that_reads_several_nets_sees_independent_uniforms():
    layout = Layout.even(4, 8, uniform=True, averaging="across_units")
    source, generator = Source(layout, "rqmc", 2), np.random.default_rng(2)
    products = np.array([(2 * source.draw(generator).reshape(4, 8)).prod(axis=0).mean() for _ in range(4000)])
    assert abs(products.mean() - 1) < 4 * stats.sem(products)


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
def test_more_samples_extend_a_units_stream(numbers):
    keys, base = draw_keys(np.random.default_rng(3), 3), Layout.even(3, 1, width=2, averaging="within_units")
    short, long = base.with_counts(np.array([3, 1, 9])), base.with_counts(np.array([40, 2, 9]))
    few, many = (Source(layout, numbers).read_streams(keys) for layout in (short, long))
    np.testing.assert_array_equal(few, many[:, [0, 1, 2, 40, *range(42, 51)]])


def test_blocks_cover_the_units_when_g_does_not_divide_them():
    edges = Layout.even(1683, 1).block_edges(100)
    assert (edges[0], edges[-1], set(np.diff(edges))) == (0, 1683, {16, 17})
