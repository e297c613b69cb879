"""Single runs: frames, seeds, warnings and bad input."""

import re
import tracemalloc
import warnings

import numpy as np
import plain
import pytest

import stochklaus as sk

MODEL = sk.Klausmeier(2.0, 0.2)
START = sk.uniform_state(MODEL, grid=sk.Grid(250, 25.0))


def test_frames_fall_on_exact_times_and_include_both_ends():
    run = sk.simulate(MODEL, START, 1.0, save_every=0.3, rng=1)
    assert run.t.values.tolist() == [0, 0.3, 0.6, 0.9, 1.0]
    np.testing.assert_array_equal(run.v[0], START.v)


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
def test_the_path_does_not_depend_on_save_every(core, sampler):
    ends = [
        sk.simulate(MODEL, START, 3, save_every=every, scheme=sk.Scheme(sampler=sampler), rng=1)
        for every in (None, 0.02, 0.14, 1)
    ]
    assert all(run.isel(t=-1).equals(ends[0].isel(t=-1)) for run in ends)


@pytest.mark.parametrize(
    "rng",
    [None, 7, 2**100, np.random.SeedSequence(3).spawn(1)[0], np.random.default_rng(1)],
    ids=["none", "int", "large", "sequence", "generator"],
)
def test_the_recorded_seed_repeats_the_run(rng):
    run = sk.simulate(MODEL, START, 1, rng=rng)
    assert run.identical(sk.simulate(MODEL, START, 1, rng=run.attrs["seed"]))
    assert not run.equals(sk.simulate(MODEL, START, 1, rng=0))


def test_same_bits_in_fresh_processes_whatever_fftw_has_measured(python):
    code = """
import hashlib, stochklaus as sk
model = sk.Klausmeier(2, 0.2)
for sampler in ("stencil", "fft"):
    scheme = sk.Scheme(sampler=sampler)
    run = sk.simulate(model, sk.periodic_pattern(model, 30), 2, scheme=scheme, rng=1)
    print(hashlib.sha1(run.v.values).hexdigest())
"""
    measure = """
import pyfftw
arrays = [pyfftw.empty_aligned(4096, "complex64", n=64) for _ in "ab"]
flags = ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"]
pyfftw.FFTW(*arrays, flags=flags)
"""
    wisdom_is_kept = "pyfftw.FFTW(*arrays, flags=[*flags, 'FFTW_WISDOM_ONLY'])"
    assert python(code) == python(measure + code + wisdom_is_kept, OPENBLAS_NUM_THREADS="1")


def test_memory_does_not_grow_with_t_end():
    def peak(t_end):
        tracemalloc.start()
        sk.simulate(MODEL, START, t_end, save_every=None, rng=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(4000) < peak(4) + 20_000


def test_uniform_state_is_the_vegetated_steady_state():
    state = sk.uniform_state(MODEL)
    assert plain.residual(MODEL, state) < 1e-10
    assert float(state.u[0]) == pytest.approx(1 - np.sqrt(1 - 0.45**2))
    perturbed = sk.uniform_state(MODEL, perturbation=0.01, rng=1)
    assert float((perturbed.v / state.v).std()) == pytest.approx(0.01, rel=4 / np.sqrt(2 * 4096))


def test_a_blow_up_gives_the_time_and_a_step_that_works():
    model = sk.Klausmeier(6.0, 0.1)
    start = sk.uniform_state(model, grid=sk.Grid(256, 25))
    with pytest.raises(sk.BlowUpError, match=r"blew up at t=[\d.]+ with dt=0.05") as error:
        sk.simulate(model, start, 50, scheme=sk.Scheme(0.05), rng=1)
    dt = float(re.search(r"try dt=(\S+)", str(error.value))[1])
    assert np.isfinite(sk.simulate(model, start, 50, scheme=sk.Scheme(dt), rng=1).v).all()


def test_a_step_that_biases_warns():
    model = sk.Klausmeier(2.0, 0.25)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "v went negative")
        with pytest.warns(sk.AccuracyWarning, match="dt=0.04 is large enough to bias") as caught:
            sk.simulate(model, sk.periodic_pattern(model, 30), 20, scheme=sk.Scheme(0.04), rng=1)
    assert caught[0].filename == __file__


def test_negative_biomass_warns_even_between_frames_and_is_not_clipped(core):
    increments = np.zeros((200, 250))
    increments[0, 249] = -60  # in the tail row of the core's layout
    with pytest.warns(sk.AccuracyWarning, match="v went negative"):
        assert sk.simulate(MODEL, START, 4, save_every=None, increments=increments).v.min() > 0
    with pytest.warns(sk.AccuracyWarning, match="v went negative"):
        assert sk.simulate(MODEL, START, 0.02, increments=increments[:1]).v.min() < 0


@pytest.mark.parametrize(("a", "k", "sigma"), [(0.4, 2, 0.2), (2.0, 23, 0.25), (2.85, 34, 0.25)])
def test_the_defaults_give_no_warning_in_the_papers_range(a, k, sigma):
    model = sk.Klausmeier(a, sigma)
    assert sk.simulate(model, sk.periodic_pattern(model, k), 200, rng=1).attrs["flags"] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.Klausmeier(float("nan")), "a must be a finite number above 0, got nan"),
        (lambda: sk.Klausmeier(0), "a must be .* above 0, got 0"),
        (lambda: sk.Klausmeier("2"), "a must be .* got '2'"),
        (lambda: sk.Klausmeier(2, -0.1), "sigma must be .* 0 or more, got -0.1"),
        (lambda: sk.Klausmeier(2, xi=0), "xi must be"),
        (lambda: sk.Klausmeier(2, slope=np.inf), "slope must be a finite number, got inf"),
        (lambda: sk.Grid(15), "n must be a whole number, 16 or more, got 15"),
        (lambda: sk.Grid(100.5), "n must be a whole number"),
        (lambda: sk.Grid(10**13), "lower n"),
        (lambda: sk.Grid(L=-1), "L must be"),
        (lambda: sk.Scheme(0), "dt must be"),
        (lambda: sk.Scheme(sampler="best"), "sampler must be one of 'auto'"),
        (lambda: sk.Scheme(normalize_noise="False"), "normalize_noise must be True or False"),
        (lambda: sk.Rainfall([0, 0], [1, 2]), "t must increase"),
        (lambda: sk.Rainfall([0, 1], [1, -2]), "0 or more, got -2 at t=1"),
        (lambda: sk.uniform_state(sk.Klausmeier(0.8)), "a must be at least 2m = 0.9.* got 0.8"),
        (lambda: sk.uniform_state(MODEL, perturbation=2, rng=1), "perturbation must be"),
        (lambda: sk.simulate(MODEL, START, 1.01), "t_end must be a multiple of dt=0.02.*1.01"),
        (lambda: sk.simulate(MODEL, START, 1, save_every=0.03), "save_every must be a multiple"),
        (lambda: sk.simulate(MODEL, START, -1), "t_end must be"),
        (lambda: sk.simulate(MODEL, START, 1e12), "frames .* raise save_every"),
        (lambda: sk.simulate(MODEL, START, 1, rng=-1), "rng .* got -1"),
        (lambda: sk.simulate(MODEL, START.v, 1), "start must be an xarray.Dataset"),
        (lambda: sk.simulate(MODEL, START.expand_dims(t=2), 1), "must have the one dimension x"),
        (lambda: sk.simulate(MODEL, START.where(START.x < 0), 1), "u of start must be finite"),
        (lambda: sk.simulate(MODEL, -START, 1), "u of start must be 0 or more"),
        (lambda: sk.simulate(MODEL, START.drop_isel(x=5), 1), "x of start must increase evenly"),
        (lambda: sk.simulate(MODEL, START, 1, increments=np.zeros((5, 250))), r"\(50, 250\)"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
