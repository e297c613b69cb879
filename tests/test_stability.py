"""Spectra and the Busse balloon."""

import numpy as np
import pandas as pd
import plain
import pytest

import stochklaus as sk

MODEL = sk.Klausmeier(2)


@pytest.mark.parametrize("a", [1.2, 2.0])
def test_spectrum_matches_the_jacobian_on_the_whole_domain(a):
    model, grid, k = sk.Klausmeier(a), sk.Grid(240, 24), 3
    pattern = sk.periodic_pattern(model, k, grid=grid)
    u, v = pattern.u.values, pattern.v.values
    second = plain.differences(grid.n, grid.h)[1].toarray()
    jacobian = np.block(
        [
            [500 * second - np.diag(1 + v**2), -np.diag(2 * u * v)],
            [np.diag(v**2), second + np.diag(2 * u * v - 0.45)],
        ]
    )
    expected = np.sort(np.linalg.eigvals(jacobian).real)[-8:]
    spectrum = sk.pattern_spectrum(model, k, grid=grid, phases=2 * np.pi * np.arange(k) / k)
    np.testing.assert_allclose(np.sort(spectrum.growth_rate, axis=None)[-8:], expected, atol=1e-7)


def test_stable_wave_numbers():
    assert sk.stable_wave_numbers(MODEL).tolist() == list(range(23, 38))
    assert {3, 5} <= set(sk.stable_wave_numbers(sk.Klausmeier(0.4)))
    assert sk.stable_wave_numbers(sk.Klausmeier(3)).size == 0


def test_points_of_the_authors_balloon():
    # E. Siero's AUTO-07p continuation, from github.com/chshamster/StochasticBusseBalloon.
    balloon = sk.busse_balloon(MODEL, [0.38, 0.5, 2.386826, 2.880042, 2.9])
    assert balloon.k_max[2] == pytest.approx(38.0236, abs=0.05)
    assert balloon.k_min[3] == pytest.approx(33.6484, abs=0.05)
    assert balloon.k_min[1] == 0
    assert balloon.k_max.isnull().values.tolist() == [True, False, False, False, True]
    assert balloon.upper_edge[2] == "sideband"


def test_the_authors_balloon_all_the_way_round(reference_data):
    for edge, a, k in pd.read_csv(reference_data / "balloon_auto.csv", comment="#").values:
        name = "k_min" if edge == "lower" else "k_max"
        if not abs(sk.busse_balloon(MODEL, a)[name].item() - k) < 0.05:
            below, above = sk.busse_balloon(MODEL, [a - 0.002, a + 0.002])[name].fillna(0).values
            assert below < k < above, (edge, a, k)


def test_edges_near_the_tip_follow_eckhaus():
    a, k = sk.turing_point(MODEL)
    near = sk.Klausmeier(a - 1e-4)
    trials = np.linspace(k - 1, k + 1, 20001)
    growing = np.ptp(trials[sk.growth_rate(near, trials) > 0])
    balloon = sk.busse_balloon(near, near.a)
    assert (balloon.k_max - balloon.k_min).item() == pytest.approx(growing / np.sqrt(3), rel=0.01)


def survives(model, wavelength, pulses, t_end, dt=0.02):
    """Tell whether a small perturbation of the pattern shrinks in a direct simulation."""
    grid = sk.Grid(64 * pulses, wavelength * pulses / 2)
    pattern = sk.periodic_pattern(model, pulses, grid=grid)
    kick = 1 + 1e-5 * np.random.default_rng(1).standard_normal(grid.n)
    run = sk.simulate(
        model, pattern.assign(v=pattern.v * kick), t_end, save_every=t_end / 2, scheme=sk.Scheme(dt)
    )
    # The moduli of the modes do not see a shift of the whole pattern.
    spectra = np.abs(np.fft.rfft(run.v.values))
    change = np.abs(spectra - np.abs(np.fft.rfft(pattern.v.values))).max(axis=1)
    return change[2] < max(change[1], 1e-7) and change[2] < 1


@pytest.mark.parametrize(("name", "inward"), [("k_min", 1), ("k_max", -1)])
def test_edges_at_other_m_and_d_against_simulation(name, inward):
    model = sk.Klausmeier(0.7, m=0.3, d=150)
    edge = sk.busse_balloon(model, model.a)[name].item()
    assert survives(model, 500 / (edge * (1 + 0.02 * inward)), 16, 6000)
    assert not survives(model, 500 / (edge * (1 - 0.02 * inward)), 16, 6000)


def test_a_hopf_edge_against_simulation():
    model = sk.Klausmeier(6.0, m=4, d=10)
    balloon = sk.busse_balloon(model, model.a)
    assert balloon.upper_edge.item() == "Hopf"
    assert survives(model, 500 / (0.95 * balloon.k_max.item()), 2, 400, dt=0.001)
    assert not survives(model, 500 / (1.05 * balloon.k_max.item()), 2, 400, dt=0.001)
