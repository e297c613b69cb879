"""Every kind of file that a release wrote still opens, whole, and resumes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from released import JOBS, RUNS

import stochklaus as sk
from stochklaus._cli import main

STORED = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore:in 1 of 1 cells", "ignore:v went negative")


@pytest.fixture(autouse=True)
def _copies(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*.nc")))
def test_finished_files_open_whole(name):
    ours, plain = sk.load(name), xr.load_dataset(name)
    for key, variable in plain.variables.items():
        if variable.dtype.kind == "f":
            np.testing.assert_allclose(ours[key], variable, rtol=1e-12)
        else:
            np.testing.assert_array_equal(ours[key], variable)
    assert main(["info", name]) == 0


@pytest.mark.parametrize("name", JOBS)
def test_jobs_resume_and_keep_their_runs(name):
    finished = sk.load(f"{name}-v1.nc")
    per_run = [key for key in finished.data_vars if "run" in finished[key].dims]
    assert JOBS[name](out=f"{name}-v1.nc")[per_run].equals(finished[per_run])
    done = sk.load(f"unfinished-{name}-v1.nc").status == 2
    assert 0 < done.sum() < done.size
    resumed = JOBS[name](out=f"unfinished-{name}-v1.nc")
    assert resumed.attrs["complete"]
    assert resumed[per_run].where(done).equals(finished[per_run].where(done))


def test_rounded_values_are_tidied_and_twins_keep_their_runs():
    assert sk.load("arange-v1.nc").a.values.tolist() == [1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2.0]
    before = sk.load("twins-v1.nc")
    JOBS["arange"](out="twins-v1.nc", sweep={"a": [1.8, 1.9, 2.1]})
    after = sk.load("twins-v1.nc")
    assert before.sizes["a"] == 8
    assert after.isel(a=slice(8)).exit_time.equals(before.exit_time)


def test_a_run_resumes_from_its_checkpoint():
    resumed = RUNS["ramp-fft"](out="unfinished-ramp-fft-v1.nc")
    xr.testing.assert_allclose(resumed, sk.load("ramp-fft-v1.nc"))


@pytest.mark.parametrize("name", ["late-peak-v1.nc", "unfinished-late-peak-v1.nc"])
def test_work_that_was_corrected_since_warns_every_time(name):
    for _ in range(2):
        with pytest.warns(sk.AccuracyWarning, match="peak of the whole rainfall series"):
            assert RUNS["late-peak"](out=name).sizes["t"] == 4


@pytest.mark.filterwarnings("ignore:.* is written as NetCDF")
@pytest.mark.parametrize(
    "command",
    [
        "balloon --a 1.5,2 --no-plot --out balloon-v1.nc",
        "classify run-v1.nc --width 2 --window 4 --out classify-v1.nc",
        "exit-times --sigma 0.25 --k 30 --runs 3 --fast --no-plot --out misnamed-v1.csv",
    ],
)
def test_commands_take_their_old_files(command):
    assert main(command.split()) == 0
    assert sk.load(command.split()[-1]).attrs["stochklaus_version"] == sk.__version__
