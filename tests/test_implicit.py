"""The implicit and the centred step: against dense solves, and at strong noise and long steps."""

import numpy as np
import plain
import pytest
from scipy import stats

import stochklaus as sk

K, FASTER = sk.Klausmeier, sk.fast_settings(faster=True)


@pytest.mark.parametrize("n", [16, 17, 31, 47, 128, 1051])
@pytest.mark.parametrize("uptake", ["implicit", "centred"])
@pytest.mark.parametrize(("slope", "h"), [(0.0, 0.12), (-182.5, 0.9)])
def test_step_matches_a_dense_solve(core, n, uptake, slope, h):
    rng, grid = np.random.default_rng(n), sk.Grid(n, n * h / 2)
    model = K(sk.Rainfall([0, 0.2], [2, 1]), 0.25, slope=slope)
    u, v, increments = rng.random(n), 3 + 2 * rng.random(n), rng.normal(0, 0.3, (3, n))
    options = {"scheme": sk.Scheme(0.04, uptake=uptake), "increments": increments}
    run = sk.simulate(model, plain.state(u, v, grid.L), 0.12, save_every=0.08, **options)
    variance = plain.covariance(0.1, grid, 0.04, True)[0]
    expected = plain.integrate_implicit(
        model, u, v, h, 0.04, increments, variance, uptake == "centred"
    )
    np.testing.assert_allclose([run.u[-1], run.v[-1]], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
@pytest.mark.parametrize("uptake", ["implicit", "centred"])
def test_drawn_noise_is_the_supplied_one_however_the_run_is_cut(core, sampler, uptake):
    model, grid = K(2, 0.3), sk.Grid(1103, 70)
    scheme, start = sk.Scheme(sampler=sampler, uptake=uptake), sk.uniform_state(model, grid=grid)
    ends = [
        sk.simulate(model, start, 1.02, scheme=scheme, save_every=every, rng=5).v[-1]
        for every in (None, 0.06)
    ]
    increments = sk.noise_increments(model, 51, grid=grid, scheme=scheme, rng=5)
    supplied = sk.simulate(model, start, 1.02, scheme=scheme, increments=increments).v[-1]
    np.testing.assert_array_equal(*ends)
    np.testing.assert_allclose(ends[0], supplied, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:dt=.* is large")
@pytest.mark.parametrize("dt", [0.02, 1.0, 100.0])
@pytest.mark.parametrize(("sigma", "d", "slope"), [(0.7, 500, 0), (2, 500, 182.5), (2, 0, -182.5)])
def test_positive_and_finite_at_any_noise_and_step(core, sigma, d, slope, dt):
    model, scheme = K(2, sigma, d=d, slope=slope), sk.Scheme(dt, uptake="implicit")
    start = sk.uniform_state(model, grid=sk.Grid(517, 50))
    run = sk.simulate(model, start, 100, scheme=scheme, save_every=max(dt, 1), rng=1)
    assert np.isfinite([run.u, run.v]).all()
    assert (np.array([run.u, run.v]) > 0).all()


def test_a_blow_up_points_to_the_implicit_uptake():
    with pytest.raises(sk.BlowUpError, match="uptake='implicit'"):
        sk.simulate(K(2, 1), sk.uniform_state(K(2)), 300, rng=1)


# From an independent implementation, to three digits.
@pytest.mark.parametrize(
    ("sigma", "u", "v", "square"), [(0.6, 0.109, 4.2, 33.9), (1, 0.133, 4.13, 55.9)]
)
def test_stationary_means_at_strong_noise(sigma, u, v, square):
    model, scheme = K(2, sigma), sk.Scheme(uptake="implicit")
    start = sk.uniform_state(model, grid=sk.Grid(1024))
    runs = [
        sk.simulate(model, start, 300, scheme=scheme, rng=seed).sel(t=slice(100, None))
        for seed in range(12)
    ]
    means = np.array([[run.u.mean(), run.v.mean(), (run.v**2).mean()] for run in runs])
    # The reference is one such run, rounded.
    error = 3.5 * means.std(axis=0, ddof=1) * np.sqrt(1 + 1 / 12) + [5e-4, 5e-3, 0.05]
    assert (abs(means.mean(axis=0) - [u, v, square]) < error).all()
    balance = means[:, 0] + 0.45 * means[:, 1]
    assert abs(balance.mean() - 2) < 4 * stats.sem(balance)


@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_the_implicit_step_is_of_first_order(sigma):
    # The exponential holds Milstein's term, so smooth noise does not lower the order.
    model, grid = K(2, sigma, xi=2.0), sk.Grid(512, 100.0)
    start = sk.periodic_pattern(K(1.8), 12, grid=grid)
    fine = sk.noise_increments(model, 4096, grid=grid, scheme=sk.Scheme(2.0**-12), rng=2)

    def final(merged):
        scheme = sk.Scheme(merged * 2.0**-12, uptake="implicit")
        increments = fine.reshape(-1, merged, grid.n).sum(1)
        return sk.simulate(model, start, 1, scheme=scheme, increments=increments).v[-1].values

    merges, exact = [16, 32, 64, 128], final(1)
    errors = [np.abs(final(merged) - exact).mean() for merged in merges]
    assert np.polyfit(np.log(merges), np.log(errors), 1)[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("a", "k", "sigma", "converged"),
    [(0.6, 15, 0.25, 29.6), (1, 22, 0.3, 63.3), (2, 30, 0.25, 95.2), (2.5, 34, 0.2, 44.3)],
)
def test_faster_exit_times_are_within_8_per_cent(a, k, sigma, converged):
    result = sk.exit_times(K(a, sigma), k, runs=4000, rng=1, **FASTER)
    assert result.mean_exit_time.item() == pytest.approx(converged, rel=0.08)


def test_faster_warns_of_noise_that_is_too_strong_for_it():
    with pytest.warns(sk.AccuracyWarning) as caught:
        sk.exit_times(K(2, 0.5), 30, runs=2, rng=1, **FASTER)
    assert "large enough to bias" in str(caught[0].message)
