"""`convergence` passes a good setting, fails a bad one, and knows when it cannot tell."""

import os

import pytest

import stochklaus as sk
from stochklaus._cli import main

MODEL, FAST, FASTER = sk.Klausmeier(2, 0.25), sk.fast_settings(), sk.fast_settings(faster=True)


@pytest.mark.filterwarnings("ignore::stochklaus.AccuracyWarning")
def test_it_fails_the_explicit_uptake_at_a_long_step():
    options = {"grid": sk.Grid(768), "scheme": sk.Scheme(0.05), "rng": 1}
    result = sk.convergence(sk.exit_times, MODEL, 30, runs=200, **options)
    step = result.sel(refinement="half the step", k=30)
    assert (result.attrs["converged"], step.verdict.item()) == (0, "not converged")
    assert step.ci_low < 45.5 / 97 - 1 < step.ci_high < -0.1


def test_it_passes_faster_with_more_runs_and_cannot_tell_with_few():
    result = sk.convergence(sk.exit_times, MODEL, 30, runs=200, rng=1, **FASTER)
    assert (result.attrs["converged"], result.attrs["tolerance"]) == (1, 0.1)
    assert result.attrs["runs"] > 200
    few = sk.convergence(sk.exit_times, MODEL, 30, runs=20, max_runs=20, rng=1, **FASTER)
    assert (few.attrs["converged"], few.attrs["verdict"]) == (0, "too few runs to tell")


def test_distributions_and_single_runs():
    options = {"runs": 12, "t_end": 20, "tolerance": 2, "rng": 1} | FASTER
    for experiment in (sk.selected_wave_numbers, sk.stationary_distribution):
        assert sk.convergence(experiment, MODEL, sweep={"a": [1.5, 2]}, **options).attrs[
            "converged"
        ]
    calm = sk.Klausmeier(2)
    start = sk.periodic_pattern(sk.Klausmeier(1.8), 30, grid=FAST["grid"])
    assert sk.convergence(sk.simulate, calm, start, 10).attrs["converged"]
    assert not sk.convergence(sk.simulate, calm, start, 10, tolerance=1e-5).attrs["converged"]
    blown = sk.convergence(sk.simulate, sk.Klausmeier(9), start, 10, scheme=sk.Scheme(0.1))
    assert blown.attrs["verdict"] == "not converged"


def test_the_flag_prints_a_verdict_and_keeps_its_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "exit-times --sigma 0.25 --k 37:38 --runs 100 --faster --seed 1 --no-plot --check"
    assert main([*command.split(), "--out", "f.nc"]) == 0
    assert "Verdict: converged (tolerance 10.0%" in capsys.readouterr().out
    assert sorted(os.listdir()) == ["f.fine-grid.nc", "f.half-step.nc", "f.nc"]
    assert sk.load("f.half-step.nc").attrs["dt"] == FASTER["scheme"].dt / 2
