"""The generator, and the law of both samplers."""

import numpy as np
import plain
import pytest
from scipy import stats

import stochklaus as sk
from stochklaus import _core
from stochklaus._dynamics.noise import fourier_amplitudes, stencil_taps
from stochklaus._kernel.fft_plan import Plan
from stochklaus._tools.seeds import generator_state

STATE = generator_state(np.random.SeedSequence(1))


def normals(core, pairs):
    out = np.empty((pairs, 32), dtype=np.float32)
    core.standard_normals(STATE, out)
    return out.astype(float)


def test_each_lane_is_numpys_sfc64(core):
    words = np.empty((100, 8), dtype=np.uint64)
    core.raw_words(STATE, words)
    for lane, state in enumerate(STATE.reshape(4, 8).T):
        reference = np.random.SFC64()
        reference.state = reference.state | {"state": {"state": state.copy()}}
        np.testing.assert_array_equal(words[:, lane], reference.random_raw(100))


def test_normals_are_the_box_muller_transform_of_the_words(core):
    words = np.empty((2 * 4099, 8), dtype=np.uint64)
    core.raw_words(STATE, words)
    first, second = words.view(np.uint32).reshape(-1, 2, 16).transpose(1, 0, 2)
    uniform = ((first >> 1) | 1).astype(np.float32).astype(float) / 2**31
    radius = np.sqrt(-2 * np.log(uniform)) * np.where(second & 1, -1, 1)
    angle = np.pi * second.view(np.int32) / 2**32
    expected = np.hstack([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(normals(core, 4099), expected, rtol=0, atol=2e-6)


def test_moments_and_tails(core):
    z = normals(core, 2**18).ravel()
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs((z**power).mean() - mean) < 4 * np.sqrt(variance / z.size)
    for level in (1, 3, 4, 4.5):
        for side in (z, -z):
            expected = z.size * stats.norm.sf(level)
            assert abs((side > level).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_and_rounds_are_independent(core, power):
    z = normals(core, 2**17).reshape(-1, 64) ** power
    correlations = np.corrcoef(z.T)[np.triu_indices(64, 1)]
    assert np.abs(correlations).max() < stats.norm.isf(1e-4 / correlations.size) / np.sqrt(len(z))


def circular_products(first, second):
    spectra = np.fft.rfft(first) * np.fft.rfft(second).conj()
    return np.fft.irfft(spectra, first.shape[1]) / first.shape[1]


def largest_z(samples, expected):
    return np.abs((samples.mean(0) - expected) / stats.sem(samples)).max()


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
@pytest.mark.parametrize(
    ("n", "xi", "normalized"),
    [
        (64, 0.02, False),
        (67, 0.1, True),
        (16, 0.3, True),
        (47, 1.0, False),
        (37, 6.0, True),
        (307, 0.1, True),
        (523, 0.7, True),
    ],
)
def test_covariance_in_space_and_across_steps(core, sampler, n, xi, normalized):
    grid, scheme = sk.Grid(n, 0.06 * n), sk.Scheme(sampler=sampler, normalize_noise=normalized)
    noise = sk.noise_increments(sk.Klausmeier(2, xi=xi), 20000, grid=grid, scheme=scheme, rng=3)
    expected = plain.covariance(xi, grid, 0.02, normalized)
    products = circular_products(noise, noise)
    assert largest_z(products, expected) < 4.5
    assert largest_z(products, 1.1 * expected) > 4.5
    for start in (0, 1):  # within one transform of the FFT sampler, and between two
        assert largest_z(circular_products(noise[start:-2:2], noise[start + 1 : -1 : 2]), 0) < 4.5
    # Every point, not only their mean: the stretches of the core meet at some.
    assert largest_z(noise * np.roll(noise, 1, axis=1), expected[1]) < 4.5


@pytest.mark.parametrize("xi", [1e-4, 0.03, 0.0611, 0.1, 0.5, 3.0, 30.0])
@pytest.mark.parametrize("normalized", [True, False])
def test_both_samplers_have_the_exact_covariance(xi, normalized):
    grid, scheme = sk.Grid(255, 15.6), sk.Scheme(normalize_noise=normalized)
    expected = plain.covariance(xi, grid, 0.02, normalized)
    taps = stencil_taps(xi, grid, scheme)
    wrapped = np.bincount(np.arange(taps.size) % grid.n, taps, grid.n)
    by_stencil = np.fft.ifft(np.abs(np.fft.fft(wrapped)) ** 2).real
    by_fft = np.fft.fft(fourier_amplitudes(xi, grid, scheme) ** 2).real
    np.testing.assert_allclose([by_stencil, by_fft], [expected] * 2, atol=2e-7 * expected[0])


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
def test_simulate_draws_these_increments(core, sampler):
    model, grid, scheme = sk.Klausmeier(2, 0.2), sk.Grid(1103, 70), sk.Scheme(sampler=sampler)
    start = sk.uniform_state(model, grid=grid)
    increments = sk.noise_increments(model, 51, grid=grid, scheme=scheme, rng=5)
    drawn = sk.simulate(model, start, 1.02, scheme=scheme, rng=5)
    assert drawn.equals(sk.simulate(model, start, 1.02, scheme=scheme, increments=increments))


@pytest.mark.parametrize("n", [16, 47, 512, 1103])
def test_the_fft_sampler_is_the_plain_transform_of_its_normals(core, n):
    amplitudes = np.random.default_rng(n).uniform(0.5, 1, n) / np.sqrt(n)
    noise, found = core.FourierNoise(amplitudes, Plan(n)), np.empty((2, n))
    noise.restore(0, STATE)
    noise.sample(0, found)
    field = np.fft.fft(amplitudes * normals(core, n).ravel().view(complex)[:n])
    np.testing.assert_allclose(found, [field.real, field.imag], rtol=0, atol=1e-5)


def test_every_level_draws_the_same_noise_to_rounding(core):
    np.testing.assert_allclose(normals(core, 1000), normals(_core, 1000), rtol=0, atol=2e-6)


def test_a_stencil_too_long_is_refused_and_auto_takes_the_fft():
    model = sk.Klausmeier(2, xi=1e4)
    with pytest.raises(ValueError, match=r"xi must be at most .* sampler='fft'"):
        sk.noise_increments(model, 1, scheme=sk.Scheme(sampler="stencil"))
    by_fft = sk.noise_increments(model, 2, scheme=sk.Scheme(sampler="fft"), rng=1)
    np.testing.assert_array_equal(sk.noise_increments(model, 2, rng=1), by_fft)
