"""The calls that wrote the samples of format 1 in tests/data. Never change them, or the samples."""

from functools import partial

import numpy as np

import stochklaus as sk

MODEL = sk.Klausmeier(2.0, 0.25)
GRID = sk.Grid(96, 25.0)
RAMP = sk.Klausmeier(sk.Rainfall([0, 3], [2, 1.5]), 0.2)
LATE_PEAK = sk.Klausmeier(sk.Rainfall([0, 1000, 1001, 1002], [2, 2, 10, 2]), 0.2)
START = sk.uniform_state(MODEL, grid=sk.Grid(16, 4))
SMALL = {"grid": GRID, "rng": 1}

JOBS = {
    "arange": partial(
        sk.exit_times, MODEL, 3, runs=2, t_max=400, sweep={"a": np.arange(1.4, 2.05, 0.1)}, **SMALL
    ),
    "rare": partial(sk.rare_exit_times, MODEL, 3, runs=3, walkers=8, duration=48, **SMALL),
    "selection": partial(sk.selected_wave_numbers, sk.Klausmeier(2), runs=3, t_end=100, **SMALL),
    "density": partial(sk.wave_number_density, RAMP, 3, 20, runs=3, window=10, **SMALL),
    "stationary": partial(
        sk.stationary_distribution, MODEL, runs=5, t_end=20, check=3, window=10, **SMALL
    ),
}
RUNS = {
    "ramp-fft": partial(
        sk.simulate, RAMP, START, 3, save_every=0.7, scheme=sk.Scheme(sampler="fft"), rng=2**70
    ),
    "late-peak": partial(
        sk.simulate, LATE_PEAK, START, 3, scheme=sk.Scheme(0.05, uptake="stabilized"), rng=1
    ),
}
