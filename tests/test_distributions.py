"""Selection, densities, stationary distributions and fits."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stochklaus as sk
from stochklaus._experiments.histograms import permutation_p_value

AUTHORS = {"grid": sk.Grid(2048), "scheme": sk.Scheme(0.025, normalize_noise=False)}


def test_selection_at_a_2():
    result = sk.selected_wave_numbers(sk.Klausmeier(2), runs=60, rng=1, **sk.fast_settings())
    assert result.density.sum() == pytest.approx(1)
    # The reference has mode 30 and s.d. 0.9; its mean is then within half a unit of 30.
    assert abs(result.mean_wave_number - 30) < 0.5 + 3 * 0.9 / np.sqrt(60)
    assert abs(result.std_wave_number - 0.9) < 3.5 * 0.9 / np.sqrt(2 * 60)
    assert result.density.sel(k=30) > result.density.max() - 2 * np.sqrt(0.5 / 60)


def test_stationary_distribution_at_a_2():
    result = sk.stationary_distribution(sk.Klausmeier(2, 0.2), runs=30, rng=1, **AUTHORS)
    error = np.hypot(float(result.mean_error), 0.06)
    assert abs(result.mean_wave_number - 28.37) < 3.5 * error
    assert abs(result.mean_wave_number - 30) > 3.5 * error  # selection without noise
    run_means = (result.counts * result.k).sum("k") / 2048
    assert float(result.mean_error) == pytest.approx(stats.sem(run_means))
    squares = (result.counts * (result.k - result.mean_wave_number) ** 2).sum("k") / 2048
    assert (
        abs(result.std_wave_number**2 - 1.4**2) < 3.5 * stats.sem(squares) + 0.14
    )  # 1.4 is rounded


def test_the_check_tells_a_forgotten_start_from_a_remembered_one():
    options = {"runs": 10, "check": True, "rng": 1, "grid": sk.Grid(512)}
    assert not sk.stationary_distribution(sk.Klausmeier(2, 0.1), t_end=200, **options).agree
    assert sk.stationary_distribution(sk.Klausmeier(2.3, 0.22), t_end=1500, **options).agree


def test_the_permutation_test_has_its_level_when_points_are_correlated(monkeypatch):
    monkeypatch.setattr("stochklaus._experiments.histograms._PERMUTATIONS", 99)
    rng = np.random.default_rng(1)

    def histograms():  # all the points of a run lie near that run's own centre
        points = rng.normal(rng.normal(20, 2, (10, 1)), 0.5, (10, 200)).round().astype(int)
        return np.array([np.bincount(row, minlength=40) for row in points])

    rejections = sum(permutation_p_value(histograms(), histograms()) <= 0.05 for _ in range(400))
    assert stats.binomtest(rejections, 400, 0.05).pvalue > 0.001


def test_density_is_the_histogram_of_a_simulation(tmp_path):
    model = sk.Klausmeier(sk.Rainfall([0, 50], [1.5, 1.6]))
    start = sk.delete_pulse(sk.periodic_pattern(sk.Klausmeier(1.5), 30, grid=sk.Grid(512)))
    sk.wave_number_density(model, start, 55, runs=1, out=tmp_path / "density.nc")
    result = sk.wave_number_density(model, start, 55, runs=2, out=tmp_path / "density.nc")
    found = sk.local_wave_number(sk.simulate(model, start, 55, save_every=10).v)
    assert result.density.dims == ("t", "k")
    np.testing.assert_array_equal(result.density, (found == result.k).mean("x").transpose("t", "k"))
    np.testing.assert_allclose(result.mean_wave_number, found.mean("x"))
    np.testing.assert_allclose(result.std_wave_number, found.std("x"), atol=1e-12)
    assert sk.load(tmp_path / "density.nc").identical(result)


def test_wave_numbers_beyond_the_last_bin_warn():
    with pytest.warns(sk.AccuracyWarning, match="raise k_max"):
        sk.wave_number_density(sk.Klausmeier(2), 30, 10, runs=1, k_max=20, grid=sk.Grid(512))


def test_a_cell_without_a_uniform_state_fails_alone():
    with pytest.warns(sk.AccuracyWarning, match="a must be at least 2m"):
        result = sk.selected_wave_numbers(
            sk.Klausmeier(2), runs=2, t_end=20, sweep={"a": [0.5, 2]}, grid=sk.Grid(512)
        )
    np.testing.assert_array_equal(result.density.sum("k", skipna=False), [np.nan, 1])


@pytest.mark.parametrize(
    "experiment",
    [sk.selected_wave_numbers, sk.stationary_distribution],
)
def test_changing_rainfall_is_refused(experiment):
    with pytest.raises(ValueError, match="needs a constant a"):
        experiment(sk.Klausmeier(sk.Rainfall([0, 1], [2, 1])), runs=1)


def synthetic_exits(dim, values, log_means, seed):
    mean = np.exp(log_means + 0.1 * np.random.default_rng(seed).standard_normal(values.size))
    factors = {"mean_exit_time": 1, "ci_low": np.exp(-0.196), "ci_high": np.exp(0.196)}
    return xr.Dataset({name: (dim, mean * f) for name, f in factors.items()}, coords={dim: values})


@pytest.mark.parametrize(
    ("law", "dim", "predictor"),
    [
        ("exponential", "a", lambda x: x),
        ("power", "sigma", np.log),
        ("arrhenius", "sigma", lambda x: x**-2),
    ],
)
def test_fits_recover_a_law_within_their_errors(law, dim, predictor):
    values = np.linspace(0.15, 0.3, 12)
    fits = [
        sk.fit_exit_times(synthetic_exits(dim, values, 2 - 0.3 * predictor(values), seed), law)
        for seed in range(100)
    ]
    misses = np.array([float((fit["slope"] + 0.3) / fit.slope_error) for fit in fits])
    assert abs(misses.mean()) < 0.35
    assert 0.7 < misses.std() < 1.25


def test_a_wrong_law_is_rejected():
    sigma = np.linspace(0.1, 0.3, 12)
    exits = synthetic_exits("sigma", sigma, 0.15 / sigma**2, 1)
    assert sk.fit_exit_times(exits, "power").p_value < 1e-6
    assert sk.fit_exit_times(exits, "arrhenius").p_value > 0.001
    with pytest.raises(ValueError, match="swept over a alone"):
        sk.fit_exit_times(exits, "exponential")
