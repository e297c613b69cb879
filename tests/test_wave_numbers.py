"""Predominant and local wave numbers, and `classify`."""

import numpy as np
import plain
import pytest
import xarray as xr

import stochklaus as sk


def noisy_field(a, sigma, n):
    model = sk.Klausmeier(a, sigma)
    return sk.simulate(model, sk.uniform_state(model, grid=sk.Grid(n)), 100, rng=1).v[-1].values


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("window", [5.0, 50.0, 300.0])
@pytest.mark.parametrize(
    "field",
    [
        lambda: noisy_field(1.5, 0.2, 1024),
        lambda: noisy_field(2.8, 0.2, 1201),
        lambda: np.random.default_rng(1).random(900),
        lambda: np.random.default_rng(1).random(17),
    ],
    ids=["pattern", "weak-prime", "white", "tiny"],
)
def test_local_wave_numbers_equal_the_direct_transform(field, window, periodic):
    v = field()
    L = min(250, v.size)
    expected = plain.local_wave_number(v, L, window, periodic)
    np.testing.assert_array_equal(
        sk.local_wave_number(v, window=window, L=L, periodic=periodic), expected
    )


def test_two_halves_give_their_own_wave_numbers():
    x = sk.Grid(1000).x
    v = 3 + np.where(x < 0, np.sin(np.pi * 20 * x / 250), 1.2 * np.sin(np.pi * 34 * x / 250))
    assert sk.local_wave_number(v)[[250, 750]].tolist() == [20, 34]
    assert sk.predominant_wave_number(v) == 34
    shares = sk.wave_number_histogram(np.array([v, v[::-1]]))
    np.testing.assert_allclose(shares.sum("k"), 1)
    np.testing.assert_array_equal(
        shares.sel(k=20), (plain.local_wave_number(v, 250, 50) == 20).mean()
    )


@pytest.mark.parametrize("level", [0.0, 4.2, 1e-300])
def test_a_flat_field_has_no_wave_number(level):
    v = level * (1 + 1e-15 * np.random.default_rng(1).random(100))
    assert sk.predominant_wave_number(v) == 0
    assert not sk.local_wave_number(v).any()
    assert np.isnan(sk.classify(v).predominant_wavelength)


def test_the_moving_median_removes_a_flicker():
    x = sk.Grid(512).x
    waves = 2 + np.cos(np.pi * np.outer([5, 5, 6, 5, 4, 4, 4], x) / 250)
    run = xr.Dataset({"v": (("t", "x"), waves)}, coords={"x": x, "t": np.arange(7)})
    classes = sk.classify(run, median=3)
    assert classes.pulse_number.values.tolist() == [5, 5, 5, 5, 4, 4, 4]
    assert classes.t[classes.transient].values.tolist() == [2]
    assert classes.predominant_wavelength[0] == 100
    with pytest.raises(ValueError, match="median must be an odd number"):
        sk.classify(run, median=2)


def test_times_after_deleting_a_pulse():
    model = sk.Klausmeier(1.5)
    run = sk.simulate(model, sk.delete_pulse(sk.periodic_pattern(model, 30)), 1160)
    classes = sk.classify(run.isel(t=np.r_[:30, 1130:1160]))
    assert set(classes.pulse_number.values) == {29}
    assert classes.t[classes.typical_wave_number == 29].values[0] == pytest.approx(20, abs=1)
    assert classes.t[classes.predominant_wave_number == 29].values[0] == pytest.approx(1144, abs=2)
