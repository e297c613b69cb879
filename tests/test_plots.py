"""The plots show the data that they are given, on labelled axes."""

import numpy as np
import pytest
from matplotlib import pyplot

import stochklaus as sk

MODEL, FAST = sk.Klausmeier(2, 0.25), sk.fast_settings()


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.fixture(scope="module")
def balloon():
    return sk.busse_balloon(MODEL, [1.5, 2, 2.5])


def legend(ax):
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax.get_legend_handles_labels()[1]


def test_bars_have_the_means_and_the_colour_of_their_stability(ax):
    result = sk.exit_times(MODEL, [38, 37], runs=4, rng=1, **FAST)
    assert sk.plot.exit_times(result, ax) is ax
    assert [bar.get_height() for bar in ax.patches] == result.mean_exit_time.values[::-1].tolist()
    assert legend(ax) == ["stable without noise", "unstable", "95% interval"]


def test_the_map_marks_censored_cells_under_the_balloon(ax, balloon):
    result = sk.exit_times(MODEL, [23, 27], runs=8, t_max=12, sweep={"a": [1.5, 2]}, rng=1, **FAST)
    sk.plot.exit_time_map(result, ax, balloon=balloon)
    marked = {line.get_label(): len(line.get_xdata()) for line in ax.lines}
    assert marked["no run exits"] == result.lower_bound.sum() > 0
    assert "Busse balloon" in legend(ax)
    assert ax.figure.axes[1].get_ylabel() == "mean exit time"
    with pytest.raises(ValueError, match=r"pick a part with \.sel"):
        sk.plot.exit_times(result)


def test_a_sweep_at_one_k_is_a_line_with_intervals(ax):
    result = sk.exit_times(MODEL, [37, 38], runs=4, sweep={"sigma": [0.25, 0.2]}, rng=1, **FAST)
    for part in (result.sel(k=37), result.sel(k=[37])):
        ax.clear()
        x, y = sk.plot.result(part, ax).lines[0].get_data()
        assert (list(x), list(y)) == ([0.2, 0.25], list(result.mean_exit_time[::-1, 0]))
        assert "95% interval" in legend(ax)


def test_a_swept_distribution_has_both_overlays(ax, balloon):
    result = sk.stationary_distribution(
        MODEL, runs=2, t_end=50, sweep={"a": [1.5, 2]}, rng=1, **FAST
    )
    sk.plot.distribution(result, ax, balloon=balloon)
    assert legend(ax) == ["Busse balloon", "most unstable mode"]
    assert ax.collections[0].get_array().sum() == pytest.approx(2, abs=0.01)


def test_the_path_follows_the_rainfall(ax, balloon):
    model = sk.Klausmeier(sk.Rainfall([0, 20], [2, 1.8]))
    run = sk.simulate(model, sk.periodic_pattern(MODEL, 30, grid=FAST["grid"]), 20)
    a, pulses = sk.plot.balloon_path(run, ax, balloon=balloon).lines[0].get_data()
    np.testing.assert_allclose(a, np.linspace(2, 1.8, 21))
    assert set(np.asarray(pulses)) == {30}
    assert "Busse balloon" in legend(ax)


@pytest.mark.parametrize(
    ("compute", "x_label"),
    [
        (lambda: sk.periodic_pattern(MODEL, 30), "position"),
        (lambda: sk.pattern_spectrum(MODEL, 30), "Re"),
        (lambda: sk.wave_number_density(MODEL, 30, 20, runs=2, rng=1, **FAST), "time"),
        (
            lambda: sk.fit_exit_times(
                sk.exit_times(MODEL, 37, runs=5, sweep={"sigma": [0.2, 0.22, 0.25]}, rng=1, **FAST),
                "power",
            ),
            "noise strength",
        ),
    ],
)
def test_any_result_has_a_plot(compute, x_label):
    ax = sk.plot.result(compute())
    ax.figure.canvas.draw()
    assert ax.get_xlabel().startswith(x_label)
    assert ax.has_data()
    pyplot.close("all")
