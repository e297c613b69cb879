"""Linear theory and continuation."""

import re

import numpy as np
import pandas as pd
import plain
import pytest

import stochklaus as sk


def test_linear_theory_reference_values():
    assert sk.turing_point(sk.Klausmeier(1)) == pytest.approx((2.882998, 34.22574), abs=1e-5)
    modes = [sk.most_unstable_mode(sk.Klausmeier(a)) for a in (1.5, 2)]
    assert modes == pytest.approx([26.01191, 29.86243], abs=1e-5)


@pytest.mark.parametrize("slope", [0, 182.5])
def test_growth_rate_is_the_jacobians_eigenvalue(slope):
    model, k = sk.Klausmeier(1.7, m=0.6, d=90, slope=slope), np.array([0, 3.5, 20, 200])
    state = sk.uniform_state(model)
    u, v = float(state.u[0]), float(state.v[0])
    expected = [
        np.linalg.eigvals(
            [[-90 * q**2 + 1j * slope * q - 1 - v**2, -2 * u * v], [v**2, 2 * u * v - 0.6 - q**2]]
        ).real.max()
        for q in np.pi * k / 100
    ]
    np.testing.assert_allclose(sk.growth_rate(model, k, grid=sk.Grid(L=100)), expected, rtol=1e-10)
    a, critical = sk.turing_point(model)
    onset = sk.Klausmeier(a, m=0.6, d=90, slope=slope)
    assert sk.growth_rate(onset, critical) == pytest.approx(0, abs=1e-10)
    assert sk.most_unstable_mode(onset) == pytest.approx(critical, abs=1e-4)


def test_pattern_reference_values():
    v = sk.periodic_pattern(sk.Klausmeier(2), 30, grid=sk.Grid(60000)).v.values
    assert (v.max(), v.min(), v.mean()) == pytest.approx((8.6025, 0.7764, 4.23046), abs=1e-4)


def assert_is_pattern(model, k, grid):
    pattern = sk.periodic_pattern(model, k, grid=grid)
    v = pattern.v.values
    assert plain.residual(model, pattern) < 1e-6
    assert v[grid.n // 2] == pytest.approx(v.min(), rel=1e-6)
    assert v.min() > 0
    spectrum = np.abs(np.fft.rfft(v))
    assert spectrum[k] > 1e-4 * spectrum[0]  # not the pattern with 2k pulses
    assert np.delete(spectrum, np.s_[::k]).max(initial=0) < 1e-9 * spectrum[0]


@pytest.mark.parametrize(
    ("a", "k"), [(0.4, 1), (0.4, 5), (0.7, 5), (0.9, 52), (1.2, 15), (2.0, 22), (2.85, 37)]
)
def test_patterns_solve_the_discrete_equations(a, k):
    assert_is_pattern(sk.Klausmeier(a), k, sk.Grid())


@pytest.mark.parametrize(
    ("m", "d", "a", "k"), [(0.2, 60, 0.4, 7), (1.2, 2000, 3, 5), (0.45, 12, 0.9, 10)]
)
def test_patterns_at_other_parameters(m, d, a, k):
    assert_is_pattern(sk.Klausmeier(a, m=m, d=d), k, sk.Grid(2002, 100))


def test_every_cell_of_the_papers_map_has_a_pattern(reference_data):
    cells = pd.read_csv(reference_data / "exit_map_cells.csv", comment="#")
    for a, first, last in cells.itertuples(index=False):
        for k in range(first, last + 1):
            assert_is_pattern(sk.Klausmeier(a), k, sk.Grid())


def test_a_stable_pattern_stays_put():
    model = sk.Klausmeier(2)
    run = sk.simulate(model, sk.periodic_pattern(model, 31), 500, save_every=None)
    assert abs(run.v[-1] - run.v[0]).max() < 1e-7


@pytest.mark.parametrize("k", [10, 30, 45])
def test_the_error_gives_the_true_range_of_a(k):
    with pytest.raises(ValueError, match=f"no pattern with k={k} exists at a=3.5") as error:
        sk.periodic_pattern(sk.Klausmeier(3.5), k)
    low, high = map(float, re.search(r"for (\S+) < a < (\S+)", str(error.value)).groups())
    for inside, outside in ((low + 1e-4, low - 1e-4), (high - 1e-4, high + 1e-4)):
        assert_is_pattern(sk.Klausmeier(inside), k, sk.Grid())
        with pytest.raises(ValueError, match="no pattern"):
            sk.periodic_pattern(sk.Klausmeier(outside), k)


def test_impossible_requests_say_why():
    for function in (sk.turing_point, sk.busse_balloon, sk.stable_wave_numbers):
        with pytest.raises(ValueError, match="no Turing instability"):
            function(sk.Klausmeier(1, d=2))
    with pytest.raises(ValueError, match="n=64 is too coarse"):
        sk.periodic_pattern(sk.Klausmeier(2), 30, grid=sk.Grid(64))
    with pytest.raises(ValueError, match="needs a constant a"):
        sk.periodic_pattern(sk.Klausmeier(sk.Rainfall([0], [2])), 30)


# The wave of wavelength 20 in Eigentler and Sensi (2024), computed with AUTO.
ON_SLOPE, SPEED = sk.Klausmeier(2, slope=182.5), 0.370434


def test_travelling_wave_matches_the_published_one():
    wave = sk.periodic_pattern(ON_SLOPE, 25)
    assert wave.attrs["speed"] == pytest.approx(SPEED, rel=1e-3)
    assert (wave.v.values.min(), wave.v.values.max()) == pytest.approx((0.27042, 11.6704), rel=1e-3)
    assert float(wave.v.sel(x=0)) == pytest.approx(float(wave.v.min()), rel=1e-9)
    mirrored = sk.periodic_pattern(sk.Klausmeier(2, slope=-182.5), 25)
    assert mirrored.attrs["speed"] == pytest.approx(-wave.attrs["speed"])


def test_travelling_wave_moves_at_the_published_speed():
    grid = sk.Grid(400, 20)
    wave = sk.periodic_pattern(ON_SLOPE, 2, grid=grid)
    run = sk.simulate(ON_SLOPE, wave, 100, scheme=sk.Scheme(0.005))
    phases = np.unwrap(np.angle(np.fft.rfft(run.v.values)[:, 2]))
    assert (phases[20] - phases[100]) / 80 * 20 / (2 * np.pi) == pytest.approx(SPEED, rel=0.01)


def test_travelling_wave_loses_stability_where_published():
    balloon = sk.busse_balloon(ON_SLOPE, [1.697 - 0.005, 1.697 + 0.005])
    assert balloon.k_max[0] < 25 < balloon.k_max[1]
