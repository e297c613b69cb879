"""Single runs that stream to a file, and files of released formats."""

import multiprocessing
import os
import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stochklaus as sk
from stochklaus._dynamics import stream
from stochklaus._files import journal
from stochklaus._tools.progress import Bar

MODEL = sk.Klausmeier(2.0, 0.2)
START = sk.uniform_state(MODEL, grid=sk.Grid(250, 25.0))
STORED = Path(__file__).parent / "data"
STORED_TIMES = [36.0, 152.0, 180.0]


@pytest.mark.parametrize("sampler", ["stencil", "fft"])
@pytest.mark.parametrize("checkpoints", [False, True])
def test_a_broken_run_resumes_bit_for_bit(tmp_path, monkeypatch, sampler, checkpoints):
    model = sk.Klausmeier(sk.Rainfall([0, 3], [2, 1.5]), 0.2)
    options = {"save_every": 0.7, "scheme": sk.Scheme(sampler=sampler)}
    out, steps = tmp_path / "run.nc", []

    def reach(_, step):
        steps.append(step)
        if len(steps) == 11:
            raise KeyboardInterrupt

    # Chunks of 7 steps and frames of 35, so that the run stops after an odd step.
    monkeypatch.setattr("stochklaus._dynamics.integrator._CHUNK_POINTS", 7 * 250)
    monkeypatch.setattr(stream, "_CHECKPOINT_SECONDS", -1 if checkpoints else 1e9)
    monkeypatch.setattr(Bar, "reach", lambda _, step: reach(_, step) if step > 14 else None)
    with pytest.raises(KeyboardInterrupt):
        sk.simulate(model, START, 3, out=out, **options)
    partial = sk.load(out)
    resumed = sk.simulate(model, START, 3, out=out, **options)
    assert steps[10:12] == [91, 91 if checkpoints else 77]

    expected = sk.simulate(model, START, 3, rng=partial.attrs["seed"], **options)
    assert resumed.identical(expected)
    assert xr.load_dataset(out).identical(expected)
    assert partial.equals(expected.isel(t=slice(3)))
    assert os.listdir(tmp_path) == ["run.nc"]


def test_the_command_resumes_after_sigkill(started, tmp_path, monkeypatch):
    from stochklaus._cli import main

    text = "simulate --sigma 0.2 --n 512 --t-end 20000 --save-every 50 --no-plot --out"
    command = text.split()
    partial = journal.journal_path(tmp_path / "run.nc")
    process = started(
        [*command, "run.nc"], lambda: partial.exists() and partial.stat().st_size > 1e5
    )
    process.kill()
    process.wait()
    seed = sk.load(partial).attrs["seed"]
    monkeypatch.chdir(tmp_path)
    assert main([*command, "run.nc"]) == main([*command, "whole.nc", "--seed", str(seed)]) == 0
    assert sk.load("run.nc").identical(sk.load("whole.nc"))


def test_streaming_holds_few_frames(tmp_path):
    start = sk.uniform_state(MODEL)
    sk.simulate(MODEL, start, 1, out=tmp_path / "imports.nc")
    tracemalloc.start()
    with sk.simulate(MODEL, start, 20, save_every=0.02, rng=1, out=tmp_path / "run.nc") as run:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < run.nbytes / 5
        assert run.isel(t=-1).equals(sk.simulate(MODEL, start, 20, rng=1).isel(t=-1))


_LARGE = None


def _frame_sum(index):
    return float(_LARGE.v[index].sum())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_large_run_behaves_as_a_small_one(tmp_path, monkeypatch):
    out, start = tmp_path / "run.nc", sk.uniform_state(MODEL)
    options = {"save_every": 0.02, "rng": 1}
    expected = sk.simulate(MODEL, start, 10, **options)
    with sk.simulate(MODEL, start, 10, out=out, **options) as run:
        frame = run.isel(t=7)
    monkeypatch.setitem(globals(), "_LARGE", run)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(_frame_sum, range(501), 1) == [float(v.sum()) for v in expected.v]
    with xr.open_dataset(out) as plain:
        assert plain.isel(t=7).identical(frame)
    with pytest.raises(OSError, match="already open"):
        run.to_netcdf(out, engine="h5netcdf")

    sk.simulate(MODEL, start, 1, out=out, overwrite=True)
    pickled = pickle.dumps(run.isel(t=9))
    assert len(pickled) < 200_000
    assert pickle.loads(pickled).identical(expected.isel(t=9))
    assert run.isel(t=[5, 2], x=[3, 1]).identical(expected.isel(t=[5, 2], x=[3, 1]))
    assert pickle.loads(pickle.dumps(run.copy(deep=True))).identical(expected)
    run.v[0] = 1
    assert run.v[:2, 0].values.tolist() == [1, expected.v[1, 0]]


def test_a_large_run_whose_file_is_changed_in_place_says_so(tmp_path):
    out = tmp_path / "run.nc"
    run = sk.simulate(MODEL, sk.uniform_state(MODEL), 10, save_every=0.02, out=out)
    with out.open("ab") as file:
        file.write(b"more")
    with pytest.raises(OSError, match="has changed"):
        run.v[3].load()


def test_a_file_that_a_reader_holds_is_waited_for(tmp_path, monkeypatch):
    replace, refusals = os.replace, iter([True, True])

    def as_on_windows(draft, path):
        if Path(path).suffix == ".nc" and next(refusals, False):
            raise PermissionError
        replace(draft, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert sk.simulate(MODEL, START, 1, out=tmp_path / "run.nc").sizes["t"] == 2


def test_another_run_is_not_overwritten(tmp_path):
    out = tmp_path / "run.nc"
    first = sk.simulate(MODEL, START, 1, out=out)
    with pytest.raises(ValueError, match=r"start is \w+ there"):
        sk.simulate(MODEL, START * 1.1, 1, out=out)
    assert sk.simulate(MODEL, START, 1, out=out).identical(first)


def test_a_long_rainfall_series_is_stored_whole(tmp_path):
    rain = sk.Rainfall(np.arange(20000), 2 + 0.1 * np.sin(np.arange(20000)))
    sk.simulate(sk.Klausmeier(rain), START, 1, out=tmp_path / "run.nc")
    attrs = xr.load_dataset(tmp_path / "run.nc").attrs
    assert sk.Rainfall(attrs["rainfall_t"], attrs["rainfall_values"]) == rain


def test_a_later_format_is_refused(tmp_path):
    START.assign_attrs(format_version=99).to_netcdf(tmp_path / "later.nc")
    with pytest.raises(ValueError, match="upgrade stochklaus"):
        sk.load(tmp_path / "later.nc")


# Never rewrite the files in tests/data: every later version must open them.
@pytest.mark.filterwarnings("ignore:.* runs failed")
@pytest.mark.parametrize(("name", "finished"), [("exits-v1.nc", 3), ("unfinished-exits-v1.nc", 2)])
def test_sweeps_of_format_1_open_and_extend(tmp_path, name, finished):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    stored = sk.load(tmp_path / name)
    assert stored.attrs["format_version"] == 1
    assert stored.finished_runs.sel(k=30) == finished
    times = stored.exit_time.sel(k=30).values[:finished]
    assert times.tolist() == STORED_TIMES[:finished]
    options = {"runs": 4, "grid": sk.Grid(512), "out": tmp_path / name}
    extended = sk.exit_times(sk.Klausmeier(2, 0.25), [30, 60], **options)
    assert extended.exit_time.sel(k=30).values[:3].tolist() == STORED_TIMES
    assert "no pattern" in extended.failure_reason.item()


@pytest.mark.parametrize(("name", "frames"), [("run-v1.nc", 3), ("unfinished-run-v1.nc", 2)])
def test_runs_of_format_1_open_and_resume(tmp_path, name, frames):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert sk.load(tmp_path / name).v.shape == (frames, 16)
    start = sk.uniform_state(MODEL, grid=sk.Grid(16, 4))
    expected = sk.simulate(MODEL, start, 2, rng=1)
    xr.testing.assert_allclose(sk.simulate(MODEL, start, 2, out=tmp_path / name), expected)
