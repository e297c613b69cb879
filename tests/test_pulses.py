"""The pulse count, and deleting a pulse."""

import numpy as np
import plain
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stochklaus as sk


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(16, 400),
    width=st.floats(0, 16),
    prominence=st.floats(0.01, 2),
)
def test_count_matches_find_peaks(core, seed, n, width, prominence):
    v = np.random.default_rng(seed).exponential(size=n)  # continuous, so without ties
    found = sk.pulse_number(v, width=width, prominence=prominence, L=n / 2)
    assert found == plain.pulse_number(v, 1.0, width, prominence)


def test_count_is_the_same_under_every_shift(core):
    v = sk.periodic_pattern(sk.Klausmeier(2), 23, grid=sk.Grid(1021)).v.values
    shifted = np.array([np.roll(v, shift) for shift in range(v.size)])
    assert set(sk.pulse_number(shifted)) == {23}


@pytest.mark.parametrize(
    ("values", "pulses"),
    [([0, 1, 0.8, 1], 1), ([0, 1, 0.5, 1], 2), ([0, 1, 1, 1], 1), ([2, 2], 0), ([0, 0.29], 0)],
)
def test_ties_and_flat_fields(core, values, pulses):
    assert sk.pulse_number(np.repeat(values, 8), width=0) == pulses


def test_a_transect_does_not_wrap():
    v = 2 + np.cos(2 * np.pi * 5 * np.arange(500) / 500)
    assert (sk.pulse_number(v), sk.pulse_number(v, periodic=False)) == (5, 4)


def test_labelled_input_keeps_its_dimensions_and_gives_the_length():
    x = np.arange(400) * 0.05
    waves = 2 + np.cos(2 * np.pi * np.outer(x, [1, 10]) / 20)
    v = xr.DataArray(waves, coords={"x": x, "case": ["long", "short"]})
    assert sk.pulse_number(v).to_series().to_dict() == {"long": 1, "short": 0}
    assert sk.pulse_number(waves.T).tolist() == [1, 10]
    with pytest.raises(ValueError, match="L must match"):
        sk.pulse_number(v, L=250)
    with pytest.raises(ValueError, match="v must be finite, got nan"):
        sk.pulse_number(v.where(v.x > 1))


@pytest.mark.parametrize(("a", "k"), [(1.5, 30), (2.0, 23), (0.5, 2)])
def test_delete_pulse_clears_one_wavelength(a, k):
    pattern = sk.periodic_pattern(sk.Klausmeier(a), k)
    state, h = sk.delete_pulse(pattern), sk.Grid().h
    cleared = (state.v == 0) & (state.u == 0)
    assert int(cleared.sum()) == pytest.approx(500 / k / h + 1, abs=1)
    assert cleared.sel(x=0)
    assert not cleared.sel(x=-h)
    assert state.where(~cleared).equals(pattern.where(~cleared))
    assert sk.pulse_number(state.v) == k - 1


def test_delete_pulse_wraps_round_and_needs_a_pulse():
    state = sk.delete_pulse(sk.periodic_pattern(sk.Klausmeier(2), 31), x=240)
    assert state.v[0] == state.v[-1] == 0
    assert sk.pulse_number(state.v) == 30
    with pytest.raises(ValueError, match="no pulse"):
        sk.delete_pulse(sk.uniform_state(sk.Klausmeier(2)))
