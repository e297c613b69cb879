"""The error of exit times and wave-number distributions against n and dt.

Prints the tables of docs/accuracy.md. The runs are kept in the folder given, and resume.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import stochklaus as sk

SETTINGS = {
    "n=4096, dt=0.005": (4096, sk.Scheme(0.005)),
    "n=4096, dt=0.02 (default)": (4096, sk.Scheme(0.02)),
    "n=2048, dt=0.02": (2048, sk.Scheme(0.02)),
    "n=1024, dt=0.02": (1024, sk.Scheme(0.02)),
    "n=512, dt=0.02": (512, sk.Scheme(0.02)),
    "n=768, dt=0.05": (768, sk.Scheme(0.05)),
    "n=768, dt=0.05, stabilized (`--fast`)": (768, sk.fast_settings()["scheme"]),
    "n=768, dt=0.1, stabilized": (768, sk.Scheme(0.1, uptake="stabilized")),
}
# a, k, sigma, hold, runs
EXITS = (
    (0.6, 15, 0.25, 0, 400),
    (1.0, 22, 0.3, 0, 600),
    (2.0, 30, 0.25, 0, 1200),
    (2.5, 34, 0.2, 0, 800),
)
# a, sigma, t_end, runs
DISTRIBUTIONS = ((1.0, 0.25, 300, 60), (2.5, 0.2, 300, 60))


def options(folder: Path, name: str, setting: str) -> dict:
    n, scheme = SETTINGS[setting]
    out = folder / f"{name}-{n}-{scheme.dt}-{scheme.uptake}.nc"
    return {"grid": sk.Grid(n), "scheme": scheme, "rng": n + round(1 / scheme.dt), "out": out}


def failures(result) -> str:
    return f" ({int(result.failed_runs)} blew up)" if result.failed_runs else ""


def exit_cell(folder: Path, setting: str, a, k, sigma, hold, runs) -> str:
    where = options(folder, f"exits-{a}", setting)
    result = sk.exit_times(sk.Klausmeier(a, sigma), k, runs=runs, hold=hold, **where).squeeze()
    error = float(result.exit_time.std() / np.sqrt(result.finished_runs))
    return f"{float(result.mean_exit_time):.1f} ± {error:.1f}{failures(result)}"


def distribution_cell(folder: Path, setting: str, a, sigma, t_end, runs) -> str:
    where = options(folder, f"distribution-{a}", setting)
    result = sk.stationary_distribution(sk.Klausmeier(a, sigma), runs=runs, t_end=t_end, **where)
    mean, error, spread = (
        float(result[n]) for n in ("mean_wave_number", "mean_error", "std_wave_number")
    )
    return f"{mean:.2f} ± {error:.2f}, s.d. {spread:.2f}{failures(result)}"


def print_table(folder: Path, cell, cases, heads: list[str]) -> None:
    print("| Setting |", " | ".join(heads), "|\n|---|" + "---|" * len(heads))
    for setting in SETTINGS:
        cells = []
        for case in cases:
            try:
                cells.append(cell(folder, setting, *case))
            except sk.BlowUpError:
                cells.append("all blew up")
        print(f"| {setting} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.AccuracyWarning)  # the bias is what is being measured
    data = Path(sys.argv[1] if len(sys.argv) > 1 else "build/accuracy")
    data.mkdir(parents=True, exist_ok=True)
    print_table(data, exit_cell, EXITS, [f"a={a}, k={k}, σ={s}" for a, k, s, *_ in EXITS])
    print()
    print_table(
        data, distribution_cell, DISTRIBUTIONS, [f"a={a}, σ={s}" for a, s, *_ in DISTRIBUTIONS]
    )
