"""The weighted ensemble: on a double well with an exact answer, and on patterns."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import stochklaus as sk
from stochklaus._classifiers.pulses import smoothing_weights
from stochklaus._cli import main
from stochklaus._experiments.rare.replicates import estimate
from stochklaus._experiments.rare.weighted import Effort, Move, _resample, exit_rates
from stochklaus._patterns.spectrum import relaxation_time

ITERATION = 0.1


class DoubleWell:
    """dx = -V'(x) dt + sqrt(2 D) dW with V = (x² - 1)² / 4, from -1 until x passes 0.8."""

    start = np.array([-1.0])
    ways = 1

    def __init__(self, noise, rng=None, steps=1):
        self.noise, self.rng, self.steps = noise, rng, steps

    def advance(self, states):
        x, dt = states[:, 0], ITERATION / self.steps
        kicks = self.rng.normal(0, np.sqrt(2 * self.noise * dt), (self.steps, x.size))
        for kick in kicks:
            x += dt * (x - x * x * x) + kick
        return Move((states + 1) / 1.8, np.where(x > 0.8, 0, -1), np.full(x.size, ITERATION))

    def exact(self):
        x = np.linspace(-2.5, 0.8, 20001)
        height = (x**2 - 1) ** 2 / (4 * self.noise)
        inner = cumulative_trapezoid(np.exp(-height), x, initial=0)
        return np.trapezoid((np.exp(height) * inner)[x >= -1], x[x >= -1]) / self.noise


def well_estimate(noise, seed, replicates, effort, steps):
    rng = np.random.default_rng(seed)
    rates = [
        exit_rates(DoubleWell(noise, rng, steps), effort, rng)[:, 0] for _ in range(replicates)
    ]
    return estimate(np.array(rates), effort.measured * ITERATION)


def test_double_well_against_quadrature():
    noise = 0.0125  # the mean time is 2e9
    found = well_estimate(noise, 1, 12, Effort(1500, 10, 300, 400), 20)
    exact = DoubleWell(noise).exact()
    error = np.log(found.ci_high / found.ci_low) / 3.92
    assert error < 0.12
    assert abs(np.log(found.mean_exit_time / exact)) < 3 * error


def test_the_interval_covers_the_exact_mean_over_many_seeds():
    exact = DoubleWell(0.025).exact()
    found = [well_estimate(0.025, seed, 8, Effort(60, 5, 120, 100), 8) for seed in range(40)]
    intervals = np.array([(one.ci_low, one.ci_high) for one in found])
    assert np.isfinite(intervals).all(axis=1).mean() > 0.8
    for value, plausible in ((exact, True), (4 * exact, False), (exact / 4, False)):
        covered = int(((intervals[:, 0] <= value) & (value <= intervals[:, 1])).sum())
        assert (stats.binomtest(covered, 40, 0.95, "less").pvalue > 0.01) == plausible


@pytest.mark.parametrize("replicates", [8, 16, 64])
@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_coverage_with_skewed_rates_and_zeros(replicates, spread):
    rng, trials = np.random.default_rng(1), 2000
    rates = rng.lognormal(-(spread**2) / 2, spread, (trials, replicates, 1)).repeat(2, axis=2)
    rates *= (rng.random((trials, replicates, 1)) < 0.7) / 0.7
    found = [estimate(1e-6 * halves, 1.0) for halves in rates]
    coverage = np.mean([one.ci_low <= 1e6 <= one.ci_high for one in found])
    assert coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)


def test_resampling_keeps_each_walkers_expected_weight():
    rng = np.random.default_rng(1)
    weights, importance = rng.dirichlet(np.ones(12)), rng.lognormal(0, 2, (12, 2))
    draws = [np.bincount(*_resample(weights, importance, 12, rng), 12) for _ in range(4000)]
    np.testing.assert_allclose(np.sum(draws, axis=1), 1)
    assert (np.abs(np.mean(draws, axis=0) - weights) <= 4 * stats.sem(draws) + 1e-12).all()


def test_thin_evidence_is_a_lower_bound_and_a_rising_flux_is_noticed():
    lonely = estimate(np.array([[1e-12, 1e-12]] + [[0, 0]] * 9), 300)
    assert lonely[:3] == (np.inf, pytest.approx(3000 / -np.log(0.05)), np.inf)
    rising = np.random.default_rng(1).uniform(1, 2, (16, 2))
    assert estimate(rising, 300).levelled_off
    assert not estimate(rising * [1, 2], 300).levelled_off


def test_the_core_measures_each_pulse(core):
    x = np.arange(600.0)
    shapes = [(100, 5, 6), (230, 2, 8), (450, 3, 5)]
    v = 1e-9 * np.sin(np.pi * x / 600) + sum(
        a * np.exp(-(((x - c) / w) ** 2)) for c, a, w in shapes
    )
    counter = core.PulseCounter(600, smoothing_weights(5, 600, 300), 0.3)
    counter.count(v[None], np.empty(1, dtype=np.int64))
    masses, centres, heights = np.empty((3, 3))
    counter.measure(masses, centres, heights)
    smoothed = np.convolve(v, smoothing_weights(5, 600, 300), "same")
    np.testing.assert_allclose(heights, smoothed[[100, 230, 450]], rtol=1e-6)
    np.testing.assert_allclose(masses, [a * w * np.sqrt(np.pi) for _, a, w in shapes], rtol=1e-6)
    np.testing.assert_allclose(np.diff(centres), [130, 220], rtol=1e-6)


SMALL = sk.fast_settings(L=50)


@pytest.mark.filterwarnings("ignore:.*use exit_times")
@pytest.mark.parametrize(("k", "sigma", "led_by"), [(7, 0.14, "death"), (5, 0.11, "birth")])
def test_patterns_agree_with_direct_simulation(k, sigma, led_by):
    model = sk.Klausmeier(2, sigma)
    direct = sk.exit_times(model, k, runs=60, t_max=1e6, hold=20, rng=1, **SMALL).squeeze()
    rare = sk.rare_exit_times(
        model, k, runs=10, walkers=30, duration=1500, rng=1, **SMALL
    ).squeeze()
    errors = [float(np.log(one.ci_high / one.ci_low)) / 3.92 for one in (direct, rare)]
    assert np.hypot(*errors) < 0.25
    assert abs(np.log(rare.mean_exit_time / direct.mean_exit_time)) < 3 * np.hypot(*errors)
    assert rare[f"{led_by}_share"] > 0.8


@pytest.mark.filterwarnings("ignore:.*(levelled off|one replicate)")
def test_a_short_mean_points_to_exit_times_and_a_rerun_adds_to_the_file(tmp_path, capsys):
    out, model = tmp_path / "rare.nc", sk.Klausmeier(2, 0.25)
    options = {"walkers": 16, "duration": 240, "rng": 1} | SMALL
    flags = "--a 2 --sigma 0.25 --k 7 --L 50 --fast --walkers 16 --duration 240 --seed 1 --runs 4"
    with pytest.warns(sk.AccuracyWarning, match="use exit_times"):
        whole = sk.rare_exit_times(model, 7, runs=6, **options)
    with warnings.catch_warnings(action="default"):
        assert main(["exit-times", "--rare", *flags.split(), "--out", str(out)]) == 0
    assert "largest share" in capsys.readouterr().out
    with pytest.warns(sk.AccuracyWarning, match="use exit_times"):
        assert sk.rare_exit_times(model, 7, runs=6, out=out, **options).identical(whole)
    assert sk.load(out).identical(whole)


def test_no_noise_gives_a_lower_bound():
    with pytest.warns(sk.AccuracyWarning, match="lower bound"):
        result = sk.rare_exit_times(sk.Klausmeier(2), 6, runs=2, walkers=8, duration=48, **SMALL)
    assert result.lower_bound.item()
    assert result.ci_low.item() == pytest.approx(96 / -np.log(0.05))


def test_a_pattern_too_faint_to_count_is_refused():
    with pytest.raises(ValueError, match=r"k=7 at a=2\.881 counts as 0 pulses"):
        sk.rare_exit_times(sk.Klausmeier(2.881, 0.01), 7, **SMALL)


def test_relaxation_times():
    found = [relaxation_time(sk.Klausmeier(a), 30, sk.Grid()) for a in (2, 1.5)]
    assert found == pytest.approx([1900, 4900], abs=50)
