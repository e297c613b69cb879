"""What the ensemble runner costs, with a file: in time on short runs, and as sweeps grow."""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
from timing import hardware, report, seconds

import stochklaus as sk
from stochklaus._experiments.exit_times import _ExitTrial

MODEL = sk.Klausmeier(a=1.5, sigma=0.05)


def sweep(**options):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "sweep.nc")
        return sk.exit_times(MODEL, 24, rng=1, workers=1, out=out, progress=False, **options)


def overhead() -> None:
    """Compare a whole call with the time spent inside its runs, so that noise hits both alike."""
    run, inside = _ExitTrial.__call__, []

    def timed(*args):
        began = time.perf_counter()
        values = run(*args)
        inside.append(time.perf_counter() - began)
        return values

    sweep(runs=1, t_max=28.0)
    with patch.object(_ExitTrial, "__call__", timed):
        whole = seconds(lambda: sweep(runs=1000, t_max=28.0))
    name = f"cost of the runner, on 1000 runs of {1e3 * np.mean(inside):.0f} ms"
    report(name, 100 * (whole / sum(inside) - 1), "%", most=5)


def tiny_runs(runs: int) -> tuple[float, float]:
    """Return the time per run, and the growth of peak memory beyond the result."""
    options = {
        "sweep": {"sigma": np.linspace(0.01, 0.05, runs // 250)},
        "grid": sk.Grid(256),
        "t_max": 0.02,
        "check_every": 0.02,
    }
    sweep(runs=1, **options)
    before, results = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
    whole = seconds(lambda: results.append(sweep(runs=250, **options)))
    growth = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return 1e6 * whole / runs, (growth - results[0].nbytes) / 2**20


if __name__ == "__main__":
    print(hardware())
    overhead()
    for total in (34_000, 340_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            each, memory = fresh.submit(tiny_runs, total).result()
        report(f"{total:,} runs of one step: time per run", each, "us")
        report(f"{total:,} runs of one step: peak memory beyond the result", memory, "MiB")
