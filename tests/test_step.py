"""The compiled step: against a sparse solve, the Itô calculus, and its orders."""

import numpy as np
import plain
import pytest

import stochklaus as sk


@pytest.mark.parametrize("n", [16, 17, 31, 32, 47, 127, 1024, 1031, 2063, 4096, 20011])
@pytest.mark.parametrize("slope", [0.0, -182.5])
def test_step_matches_a_sparse_solve(core, n, slope):
    rng = np.random.default_rng(n)
    model, L = sk.Klausmeier(2.0, 0.25, slope=slope), 0.06 * n
    u, v, increments = rng.random(n), 4 * rng.random(n), rng.normal(0, 0.3, (7, n))
    run = sk.simulate(model, plain.state(u, v, L), 0.14, save_every=0.06, increments=increments)
    for frame, steps in ((1, 3), (-1, 7)):
        expected = plain.integrate(model, u, v, 0.12, 0.02, increments[:steps])
        np.testing.assert_allclose([run.u[frame], run.v[frame]], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("slope", [10.0, 40.0])  # at 10 one of the two ratios is zero
def test_a_steep_slope_on_a_coarse_grid_warns_and_is_still_solved(core, slope):
    rng = np.random.default_rng(0)
    model, (u, v) = sk.Klausmeier(2.0, d=5.0, slope=slope), rng.random((2, 53))
    with pytest.warns(sk.AccuracyWarning, match="too coarse for slope"):
        run = sk.simulate(model, plain.state(u, v, 26.5), 0.1)
    expected = plain.integrate(model, u, v, 1.0, 0.02, np.zeros((5, 53)))
    np.testing.assert_allclose([run.u[-1], run.v[-1]], expected, rtol=0, atol=1e-10)


def test_changing_rainfall_and_stabilized_uptake_match_a_sparse_solve(core):
    rng = np.random.default_rng(1)
    model = sk.Klausmeier(sk.Rainfall([0.05, 0.1, 0.13, 0.3], [1.0, 2.5, 0.0, 2.0]), 0.2)
    (u, v), increments = rng.random((2, 101)), rng.normal(0, 0.3, (20, 101))
    scheme = sk.Scheme(uptake="stabilized")
    run = sk.simulate(model, plain.state(u, v, 10.1), 0.4, increments=increments, scheme=scheme)
    expected = plain.integrate(model, u, v, 0.2, 0.02, increments, damping=4 * (2.5 / 0.45) ** 2)
    np.testing.assert_allclose([run.u[-1], run.v[-1]], expected, rtol=0, atol=1e-10)
    assert run["a"].values.tolist() == [1.0, 2.0]


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
def test_noise_is_ito(sampler):
    model, grid = sk.Klausmeier(2.0, 0.25), sk.Grid(2**16, 4000.0)
    start = plain.state(np.full(grid.n, 2.0), np.full(grid.n, 1e-6), grid.L)
    run = sk.simulate(model, start, 2, scheme=sk.Scheme(0.005, sampler=sampler), rng=1)
    blocks = run.v[-1].values.reshape(128, -1).mean(1) / 1e-6
    error = blocks.std(ddof=1) / np.sqrt(blocks.size)
    assert abs(blocks.mean() - (1 + 0.005 * 0.45) ** -400) < 4 * error  # 0.407
    assert abs(blocks.mean() - 0.556) > 20 * error  # Stratonovich


def fitted_order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(("sigma", "order"), [(1.0, 0.5), (0.0, 1.0)])
def test_strong_order_in_dt(sigma, order):
    # Smooth noise on sparse vegetation, so that the noise term's error leads.
    model, grid = sk.Klausmeier(0.5, sigma, xi=2.0), sk.Grid(1024, 2000.0)
    start = plain.state(np.full(grid.n, 0.5), np.full(grid.n, 0.1), grid.L)
    fine = sk.noise_increments(model, 4096, grid=grid, scheme=sk.Scheme(2.0**-12), rng=2)

    def final(merged):
        increments = fine.reshape(-1, merged, grid.n).sum(1)
        scheme = sk.Scheme(merged * 2.0**-12)
        return sk.simulate(model, start, 1, scheme=scheme, increments=increments).v[-1].values

    merges, exact = [16, 32, 64, 128], final(1)
    errors = [np.abs(final(merged) - exact).mean() for merged in merges]
    assert fitted_order(merges, errors) == pytest.approx(order, abs=0.12)


def test_second_order_in_h():
    def final(n):
        x = sk.Grid(n, 20.0).x
        start = plain.state(np.full(n, 0.2), 3 + np.sin(np.pi * x / 10), 20.0)
        return sk.simulate(sk.Klausmeier(2.0), start, 2).v[-1].values[:: n // 64]

    sizes, exact = np.array([64, 128, 256]), final(4096)
    errors = [np.abs(final(n) - exact).max() for n in sizes]
    assert fitted_order(1 / sizes, errors) == pytest.approx(2, abs=0.05)


def test_bare_soil_decays_to_zero_and_leaves_the_float_mode_alone(core):
    start = plain.state(np.full(64, 0.1), np.full(64, 1e-300))
    run = sk.simulate(sk.Klausmeier(0.1, 0.2), start, 200, rng=1)
    assert (run.v[1] > 0).all()
    assert (run.v[-1] == 0).all()
    assert np.float64(1e-300) * np.float64(1e-20) > 0
