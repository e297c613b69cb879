"""Local wave numbers against one FFT for each point."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from timing import best_seconds, hardware, report

import stochklaus as sk


def direct(v: np.ndarray) -> np.ndarray:
    """Transform the windowed field at every point, in batches."""
    n = v.size
    window = np.exp(-((np.minimum(np.arange(n), n - np.arange(n)) * 500 / n / 50) ** 2))
    shifts = sliding_window_view(np.tile(v - v.mean(), 2), n)[:n]
    batches = (fft.rfft(batch * window)[:, 1:] for batch in np.split(shifts, n // 16))
    return 1 + np.concatenate([np.abs(batch).argmax(axis=1) for batch in batches])


if __name__ == "__main__":
    print(hardware())
    for a, sigma in ((1.5, 0.1), (2.0, 0.25), (2.85, 0.2)):
        model = sk.Klausmeier(a, sigma)
        v = sk.simulate(model, sk.uniform_state(model), 200, rng=1).v[-1].values
        if not np.array_equal(sk.local_wave_number(v), direct(v)):
            raise SystemExit("the two methods disagree")
        works = {"ours": lambda v=v: sk.local_wave_number(v), "direct": lambda v=v: direct(v)}
        best = best_seconds(works, 10)
        name = f"a={a}, sigma={sigma}: {1e3 * best['ours']:.2g} ms, against {best['direct']:.2g} s"
        report(name, best["direct"] / best["ours"], "x", least=20)
