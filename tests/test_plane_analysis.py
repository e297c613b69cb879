"""Classifiers, stability and experiments on the plane."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import stochklaus as sk

pytestmark = pytest.mark.filterwarnings("ignore::stochklaus.AccuracyWarning")

PLANE = sk.Plane(sk.Grid(200, L=60.0), sk.Grid(130, L=30 * math.sqrt(3)))
X, Y = np.meshgrid(PLANE.x.x, PLANE.y.x)


def wave(kx, ky, shift=0.0):
    return np.cos(np.pi * (kx * (X - shift) / PLANE.x.L + ky * (Y - 2 * shift) / PLANE.y.L))


def classified(values, **options):
    return sk.classify(xr.DataArray(values, {"y": PLANE.y.x, "x": PLANE.x.x}), **options)


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(("kx", "ky"), [(7, 0), (1, 0), (0, 5), (6, 4), (-3, 6)])
def test_stripes_in_any_direction(kx, ky, noise):
    specks = noise * np.random.default_rng(0).standard_normal(X.shape)
    found = classified(3 + wave(kx, ky, 1.3) + specks)
    fx, fy = kx / (2 * PLANE.x.L), ky / (2 * PLANE.y.L)
    assert found.pattern == "stripes"
    assert float(found.wavelength) == pytest.approx(1 / math.hypot(fx, fy), rel=0.005)
    assert abs((found.direction - math.degrees(math.atan2(fy, fx)) + 90) % 180 - 90) < 0.5
    assert float(found.cover) == pytest.approx(0.5, abs=0.02)
    assert found.patches == found.gaps == math.gcd(kx, ky)  # they wrap round
    assert found.anisotropy > 0.98


@pytest.mark.parametrize("shift", [0, 3.7])
def test_hexagons_of_spots_and_of_gaps(shift):
    hexagons = wave(6, 3, shift) + wave(-6, 3, shift) + wave(0, 6, shift)
    spots, gaps = classified(4 + hexagons), classified(4 - hexagons)
    assert (spots.pattern, spots.patches, spots.gaps) == ("spots", 36, 1)
    assert (gaps.pattern, gaps.patches, gaps.gaps) == ("gaps", 1, 36)
    assert float(spots.wavelength) == pytest.approx(10 * math.sqrt(3))
    assert spots.anisotropy < 0.01
    assert float(spots.cover + gaps.cover) == pytest.approx(1)


def test_a_labyrinth_and_planes_without_a_pattern():
    radius = np.hypot(np.fft.fftfreq(130, PLANE.y.h)[:, None], np.fft.fftfreq(200, PLANE.x.h))
    white = np.fft.fft2(np.random.default_rng(1).standard_normal(X.shape))
    ring = np.fft.ifft2(white * (np.abs(radius - 0.1) < 0.01)).real
    assert classified(2 + ring).pattern == "labyrinth"
    assert float(classified(2 + ring).wavelength) == pytest.approx(10, rel=0.03)
    assert classified(0 * X).pattern == "bare"
    assert classified(0 * X + 2).pattern == "uniform"
    assert classified(9 + np.fft.ifft2(white).real).pattern == "uniform"
    assert classified(np.exp(-(X**2 + Y**2) / 9)).pattern == "spots"


def test_noise_on_a_stable_uniform_state_is_no_pattern():
    model = sk.Klausmeier(3.2, sigma=0.03)
    run = sk.simulate(model, sk.uniform_state(model, grid=PLANE), 40, rng=1, save_every=None)
    assert (sk.classify(run).pattern == "uniform").all()


def test_local_maps_tell_two_halves_apart():
    found = classified(2 + np.where(X < 0, wave(20, 0), wave(0, 12)), maps=True)
    left, right = found.sel(x=-30, method="nearest"), found.sel(x=30, method="nearest")
    np.testing.assert_allclose(left.local_wavelength, 6, rtol=0.01)
    np.testing.assert_allclose(right.local_wavelength, PLANE.y.L / 6, rtol=0.01)
    np.testing.assert_allclose((left.local_direction + 90) % 180, 90, atol=1)
    np.testing.assert_allclose(right.local_direction, 90, atol=1)


def test_falling_rain_gives_gaps_then_spots_then_desert():
    # Gaps form slowly and only just below the onset, so the rain lingers there.
    rain = sk.Rainfall([0, 50, 1000, 1300, 1900, 2100], [2.9, 2.84, 2.8, 2.55, 1.0, 0.0])
    model, grid = sk.Klausmeier(rain, sigma=0.01), sk.Plane(sk.Grid(96, 40.0))
    start = sk.uniform_state(sk.Klausmeier(2.9), grid=grid)
    scheme = sk.Scheme(dt=0.1, uptake="stabilized")
    found = sk.classify(sk.simulate(model, start, 2300, save_every=50, scheme=scheme, rng=1))
    kinds = found.pattern.values.tolist()
    assert (kinds[0], kinds[-1]) == ("uniform", "bare")
    assert kinds.index("gaps") < kinds.index("spots")
    assert found.pattern.sel(t=1850) == "spots"


@pytest.mark.parametrize(
    ("slope", "k", "across", "rate"),
    [(0, 26, 0.2, 0.017), (0, 34, 0.41, 0.038), (182.5, 16, 0.35, 0.015), (182.5, 30, 0.38, 0.015)],
)
def test_growth_along_stripes_has_the_reference_values(slope, k, across, rate):
    model = sk.Klausmeier(2.0, slope=slope)
    spectrum = sk.pattern_spectrum(model, k, transverse=across, phases=np.linspace(0, np.pi, 5))
    assert float(spectrum.growth_rate.max()) == pytest.approx(rate, abs=0.0006)


def test_the_balloon_of_the_plane():
    flat = sk.busse_balloon(sk.Klausmeier(2.0), [2.0, 2.8], transverse=True)
    assert flat.plane_k_min[0].isnull()
    assert (flat.plane_lower_edge[1], flat.plane_upper_edge[1]) == ("zigzag", "break-up")
    sloped = sk.busse_balloon(sk.Klausmeier(2.0, slope=182.5), 2.0, transverse=True)
    assert (np.ceil(sloped.plane_k_min), np.floor(sloped.plane_k_max)) == (21, 27)
    names = [text.get_text() for text in sk.plot.balloon(flat).get_legend().get_texts()]
    assert {"zigzag", "break-up"} <= set(names)


@pytest.mark.parametrize(("k", "stable"), [(24, True), (16, False)])
def test_simulation_confirms_the_stability_of_bands(k, stable):
    model = sk.Klausmeier(2.0, slope=182.5)
    grid = sk.Plane(sk.Grid(192, 500 / k), sk.Grid(32, np.pi / 0.35))
    start = sk.periodic_pattern(model, 4, grid=grid)
    specks = 1e-5 * np.random.default_rng(0).standard_normal(grid.shape)
    run = sk.simulate(model, start.assign(v=start.v * (1 + specks)), 400, save_every=200)
    spread = run.v.std("y").max("x")
    assert (spread[2] < spread[1]) if stable else (spread[2] > 10 * spread[1])


SMALL = sk.Plane(sk.Grid(64, 20.0), sk.Grid(56, 10 * math.sqrt(3)))


def test_stripes_break_up_when_a_plain_loop_sees_it_and_spots_last(tmp_path):
    from stochklaus._classifiers.planes import pieces

    model, options = sk.Klausmeier(2.0, sigma=0.02), {"grid": SMALL, "t_max": 600, "rng": 1}
    stripes = sk.exit_times(model, 3, runs=4, out=tmp_path / "exits.nc", **options)
    assert not stripes.censored.any()  # on flat ground they break up
    assert ((stripes.change != 0) | (stripes.gap_change != 0)).all()
    run = sk.simulate(model, sk.periodic_pattern(model, 3, grid=SMALL), 600, rng=2, save_every=4)
    smooth = gaussian_filter(run.v.values, (0, 2.5, 2.5), mode="wrap")
    green = smooth > (smooth[0].min() + smooth[0].max()) / 2
    broken = next(t for t, one in zip(run.t.values, green, strict=True) if pieces(~one, True) != 3)
    assert broken == pytest.approx(float(stripes.mean_exit_time[0]), rel=0.3)
    more = sk.exit_times(model, 3, runs=5, out=tmp_path / "exits.nc", **options)
    np.testing.assert_array_equal(more.exit_time[:, :4], stripes.exit_time)
    assert sk.exit_times(sk.Klausmeier(1.5, 0.02), (2, 1), runs=2, **options).censored.all()


def test_distributions_on_the_plane_find_the_lattices_wavelength():
    model = sk.Klausmeier(2.0, sigma=0.02)
    grid = sk.Plane(sk.Grid(192, 60.0), SMALL.y)
    density = sk.wave_number_density(model, (6, 1), 10, runs=2, grid=grid, window=25, rng=1)
    np.testing.assert_allclose(density.density.sel(k=7), 1)  # 120 / (10 √3) = 6.9
    selected = sk.selected_wave_numbers(model, runs=2, t_end=200, grid=grid, rng=1)
    settled = sk.stationary_distribution(model, runs=2, t_end=200, grid=grid, window=25, rng=1)
    fastest = sk.most_unstable_mode(model, grid=grid.x)
    for result in (selected, settled):
        assert float(result.density.sum()) == pytest.approx(1)
        assert float(result.mean_wave_number) == pytest.approx(fastest, rel=0.15)


def test_a_plane_runs_on_dask():
    from distributed import Client

    call = {"runs": 2, "grid": SMALL, "t_max": 40, "rng": 1}
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        there = sk.exit_times(sk.Klausmeier(2.0, 0.3), 3, executor=client, **call)
    here = sk.exit_times(sk.Klausmeier(2.0, 0.3), 3, **call)
    np.testing.assert_array_equal(there.exit_time, here.exit_time)
