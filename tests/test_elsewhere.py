"""Away from the paper's settings: the right number, or a warning that names the remedy."""

import re
import warnings

import numpy as np
import plain
import pytest
from scipy import stats

import stochklaus as sk
from stochklaus._tools import limits

K, FAST = sk.Klausmeier, sk.fast_settings()


def advice(caught, name):
    return float(re.findall(rf"\b{name}=([\d.]+\d|\d)", str(caught[0].message))[-1])


def test_rain_after_the_run_does_not_change_it():
    start = sk.uniform_state(K(2), grid=FAST["grid"], perturbation=0.01, rng=1)
    late = K(sk.Rainfall([0, 1000, 1001, 1002], [2, 2, 10, 2]))
    runs = [sk.simulate(model, start, 200, **FAST).v for model in (late, K(2))]
    np.testing.assert_allclose(*runs, rtol=1e-8)


def test_the_stabilized_uptake_follows_slow_rain_and_warns_of_showers():
    start = sk.periodic_pattern(K(2), 30, grid=FAST["grid"])
    drying = K(sk.Rainfall([0, 60], [2, 0.8]))
    exact = sk.simulate(drying, start, 60, scheme=sk.Scheme(0.002)).v
    np.testing.assert_allclose(sk.simulate(drying, start, 60, **FAST).v, exact, atol=0.08)

    rng = np.random.default_rng(1)
    daily = rng.exponential(1, 4000) * (rng.random(4000) < 0.15)
    showers = K(sk.Rainfall(np.arange(4000) / 91.3, 2 * daily / daily.mean()))
    with pytest.warns(sk.AccuracyWarning, match="stabilized uptake cannot follow"):
        assert sk.pulse_number(sk.simulate(showers, start, 40, **FAST).v[-1]) == 30


def test_showers_shorter_than_a_step_keep_their_total():
    rain = sk.Rainfall([0.005, 0.01, 0.015], [0, 100, 0])
    bare = sk.make_state(sk.Grid(16), u=0, v=0)
    assert sk.simulate(K(rain), bare, 0.02).u[-1, 0] == pytest.approx(0.5 / 1.02)


def test_wide_bands_get_advice_that_counts_them(tmp_path):
    model, grid = K(0.2, 0.05, m=0.045, d=5000), sk.Grid(1024)
    options = {"runs": 4, "t_max": 1000, "grid": grid, "rng": 1}
    with pytest.warns(sk.AccuracyWarning, match="do not suit the pattern with k=8") as caught:
        assert sk.exit_times(model, 8, **options).exits == 4
    scales = {name: advice(caught, name) for name in ("width", "prominence")}
    result = sk.exit_times(model, 8, out=tmp_path / "job.nc", **options, **scales)
    assert result.exits == 0
    assert scales.items() <= result.attrs.items()
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="width is"):
        sk.exit_times(model, 8, out=tmp_path / "job.nc", **options)

    run = sk.simulate(model, sk.periodic_pattern(model, 8, grid=grid), 200, save_every=4, rng=1)
    for function, data in ((sk.classify, run), (sk.delete_pulse, run.isel(t=-1))):
        with pytest.warns(sk.AccuracyWarning, match="do not suit"):
            function(data)
    assert (sk.classify(run, **scales).pulse_number == 8).all()
    assert sk.pulse_number(sk.delete_pulse(run.isel(t=-1), **scales).v, **scales) == 7


def test_a_coarse_grid_warns_and_names_an_n_that_does_not():
    model, options = K(2, 0.2), {"runs": 60, "rng": 1}
    with pytest.warns(sk.AccuracyWarning, match="does not resolve") as caught:
        coarse = sk.exit_times(model, 300, grid=sk.Grid(L=2500), **options)
    grid = sk.Grid(advice(caught, "n"), 2500)
    fine = sk.exit_times(model, 300, grid=grid, **options).exit_time.values.ravel()
    assert abs(fine.mean() - 100) < 3.5 * stats.sem(fine) < 100 - coarse.mean_exit_time
    for call in (
        lambda: sk.simulate(model, sk.uniform_state(model, grid=sk.Grid(L=2500)), 1),
        lambda: sk.periodic_pattern(K(8, m=4), 50, grid=sk.Grid(1024)),
        lambda: sk.selected_wave_numbers(K(20), runs=1, t_end=0.05, sweep={"m": [1, 9]}, **FAST),
    ):
        with pytest.warns(sk.AccuracyWarning) as caught:
            call()
        assert "does not resolve" in str(caught[0].message)


def test_dead_and_uniform_fields_have_no_pattern_and_faint_data_has():
    pattern = sk.periodic_pattern(K(2), 30, grid=FAST["grid"])
    dying = sk.simulate(K(0.1, 0.1), pattern, 60, rng=1)
    classes = sk.classify(dying.isel(t=[0, -1]))
    assert classes.predominant_wave_number.values.tolist() == [30, 0]
    assert classes.typical_wave_number.values.tolist() == [30, 0]
    assert not sk.local_wave_number(dying.v[-1]).any()
    assert sk.predominant_wave_number(1e-15 * pattern.v) == 30

    selected = sk.selected_wave_numbers(
        K(2), runs=3, t_end=1000, sweep={"a": [2.85, 2.9]}, rng=1, **FAST
    )
    assert (selected.wave_number.sel(a=2.85) > 30).all()
    assert (selected.wave_number.sel(a=2.9) == 0).all()
    density = sk.wave_number_density(K(0.1, 0.1), pattern, 60, runs=2, rng=1).density
    assert density.sel(k=0).values[[0, -1]].tolist() == [0, 1]


def test_values_that_differ_by_rounding_are_one(tmp_path):
    values, out = np.arange(1.4, 2.05, 0.1), tmp_path / "job.nc"
    options = {"runs": 3, "rng": 1, "out": out} | FAST
    result = sk.exit_times(K(2, 0.3), 32, sweep={"a": values}, **options)
    for data in (result, sk.load(out)):
        assert data.sel(a=1.8).identical(data.sel(a=values[4]))
        assert data.sel(a=values[3:5]).a.values.tolist() == [1.7, 1.8]
    assert sk.fit_exit_times(result, "exponential", over=(1.6, 2.0)).used.sum() == 5
    for sweep in ([1.8, values[4], 2.1], np.float32([1.8]), [4 / 3], [1 + 1 / 3 + 2e-16]):
        sk.exit_times(K(2, 0.1 + 0.2), 32, sweep={"a": sweep}, **options)
    assert sk.load(out).sizes["a"] == 9
    with pytest.raises(KeyError):
        result.sel(a=1.8001)


def test_a_hold_that_does_nothing_warns():
    with pytest.warns(sk.AccuracyWarning, match="hold=2 is below check_every=4"):
        sk.exit_times(K(2, 0.25), 38, runs=1, hold=2, **FAST)


@pytest.mark.parametrize("slope", [182.5, -182.5])
def test_without_diffusion_water_is_upwinded(core, slope):
    model, grid = K(2, d=0, slope=slope), sk.Grid(200, 10)
    u, v = np.where(abs(grid.x) < 2, 1.0, 0.0), np.zeros(200)
    found = sk.simulate(model, sk.make_state(grid, u=u, v=v), 0.02).u[-1].values
    upwind = (np.roll(np.eye(200), np.sign(slope), axis=1) - np.eye(200)) * abs(slope) / grid.h
    np.testing.assert_allclose(found, np.linalg.solve(1.02 * np.eye(200) - 0.02 * upwind, u + 0.04))


def test_klausmeiers_original_model_has_its_onset_and_its_waves():
    model, grid = K(2, d=0, slope=182.5), sk.Grid(800, 20)
    a, k = sk.turing_point(model)
    assert (a, k * np.pi / 250) == pytest.approx((3.266884, 0.42937), abs=1e-5)
    wave = sk.periodic_pattern(model, 2, grid=grid)
    moved = sk.simulate(model, wave, 4, scheme=sk.Scheme(0.001)).v[-1].values
    shift = np.exp(-1j * np.pi / 20 * np.arange(401) * 4 * wave.attrs["speed"])
    np.testing.assert_allclose(moved, np.fft.irfft(np.fft.rfft(wave.v) * shift), atol=0.01)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("n", "window"), [(3001, 2.0), (3000, 7.3), (4000, 55.0), (2500, 900.0)])
@pytest.mark.parametrize("roughness", [0.1, 30.0])
def test_local_wave_numbers_of_long_transects(n, window, periodic, roughness):
    rng = np.random.default_rng(n)
    v = np.sin(np.cumsum(rng.gamma(2, 0.2, n))) * (np.arange(n) % 900 > 300)
    v += roughness * rng.standard_normal(n)
    found = sk.local_wave_number(v, window=window, L=n / 2, periodic=periodic)
    expected = plain.local_wave_number(v, n / 2, window, periodic)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/cpu.max": "50000 100000"}),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_limits_are_those_of_the_own_cgroup(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own, "memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    assert (limits.memory_size(), limits.usable_cores()) == (1000, 1)
