"""Sweeps that resume, extend, fail in part, and run elsewhere."""

import errno
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stochklaus as sk
from stochklaus._experiments.exit_times import _ExitTrial
from stochklaus._files import journal
from stochklaus._files.lock import claimed

MODEL = sk.Klausmeier(2.0, 0.25)
COMMAND = "exit-times --a 2 --sigma 0.25 --k 29:30 --runs 150 --n 512 --no-plot --out job.nc"


def sweep(k=(29, 30), model=MODEL, **options):
    return sk.exit_times(model, k, **{"runs": 4, "grid": sk.Grid(512), "rng": 1} | options)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "job.nc"


@pytest.fixture
def computed(monkeypatch):
    """A list that gains an entry for each run that is computed in this process."""
    calls, run = [], _ExitTrial.__call__
    monkeypatch.setattr(_ExitTrial, "__call__", lambda *args: calls.append(1) or run(*args))
    return calls


def finished_runs(path):
    return int(sk.load(path).finished_runs.sum()) if journal.journal_path(path).exists() else 0


@pytest.mark.filterwarnings("ignore:v went negative")  # as it does for a few of the drawn seeds
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_an_unseeded_job_resumes_after_a_signal(started, out, computed, number):
    process = started([*COMMAND.split(), "--workers", "1"], lambda: finished_runs(out) > 10)
    process.send_signal(number)
    error = process.communicate()[1]
    assert process.returncode != 0
    assert "Traceback" not in error
    assert not out.exists()
    partial = sk.load(out)
    assert partial.attrs["complete"] == 0
    assert sk.plot.result(partial).get_title().endswith("unfinished")

    resumed = sweep(runs=150, rng=None, out=out)
    assert len(computed) == 300 - partial.finished_runs.sum()
    assert resumed.identical(sweep(runs=150, rng=partial.attrs["seed"]))
    assert os.listdir(out.parent) == ["job.nc"]


def test_ctrl_c_reaches_runs_that_would_never_end(started, out):
    command = "exit-times --k 30 --t-max 1e9 --check-every 1e9 --n 512 --out job.nc"
    process = started(command.split(), journal.journal_path(out).exists)
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130


@pytest.fixture
def broken_off(out, monkeypatch):
    """Run a sweep whose disk fills up after some records."""

    def run(records=4, **options):
        append, calls = journal.Journal.append, iter(range(10**6))

        def until_full(self, kind, payload):
            if next(calls) == records:
                self._file.write(payload[:7])
                raise OSError(errno.ENOSPC, "No space left on device")
            append(self, kind, payload)

        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, "append", until_full)
            with pytest.raises(OSError, match="No space"):
                sweep(out=out, **options)

    return run


def test_a_journal_cut_or_damaged_anywhere_resumes_to_the_same_bits(out, broken_off):
    broken_off(t_max=40)
    whole, expected = journal.journal_path(out).read_bytes(), sweep(t_max=40)
    for cut in range(len(whole) - 200, len(whole), 23):
        for tail in (b"", bytes(64)):
            out.unlink(missing_ok=True)
            journal.journal_path(out).write_bytes(whole[:cut] + tail)
            assert sweep(t_max=40, out=out).identical(expected)


def test_a_real_write_error_keeps_the_work(python, out, computed):
    code = """
import resource, stochklaus as sk
sk.exit_times, sk.load
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
try:
    sk.exit_times(sk.Klausmeier(2, 0.25), [29, 30], runs=50, grid=sk.Grid(512), rng=1, out="job.nc")
except OSError as error:
    print(error)
"""
    assert "the same call resumes" in python(code, PYTHONDONTWRITEBYTECODE="1")
    resumed = sweep(runs=50, out=out)
    assert len(computed) < 100
    assert resumed.identical(sweep(runs=50))


def test_extending_computes_only_what_is_missing_and_loses_nothing(out, computed):
    sweep(out=out)
    larger = {"runs": 6, "sweep": {"a": [2.1, 2.0]}}
    extended = sweep(out=out, **larger)
    assert len(computed) == 2 * 2 * 6
    other = sweep(31, out=out, runs=2)
    assert sweep(30, out=out, runs=1).sizes == {"k": 1, "run": 1}
    assert len(computed) == 2 * 2 * 6 + 2

    assert extended.identical(sweep(**larger))
    assert other.identical(sweep(31, runs=2))
    stored = xr.load_dataset(out)
    stored = stored.sel(a=[2.1, 2.0])
    assert stored.finished_runs.values.tolist() == [[6, 6, 0], [6, 6, 2]]
    assert stored.sel(k=[29, 30]).equals(extended)


def test_a_broken_job_can_be_extended_at_once(out, broken_off):
    sweep(28, out=out)
    broken_off()
    broken_off(k=[31, 29], runs=5)
    assert sweep(range(28, 32), runs=5, out=out).identical(sweep(range(28, 32), runs=5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hold": 20}, "hold is 0.0 there and 20.0 here"),
        ({"rng": 2}, "seed is 1 there and 2 here"),
        ({"model": sk.Klausmeier(2, 0.2)}, "sigma is 0.25 there and 0.2 here"),
        ({"scheme": sk.Scheme(0.01)}, "dt is 0.02 there and 0.01 here"),
    ],
)
def test_conflicting_settings_are_refused_by_name(out, change, message):
    sweep(out=out)
    before = out.read_bytes()
    with pytest.raises(ValueError, match=message):
        sweep(out=out, **change)
    assert out.read_bytes() == before
    assert sweep(out=out, overwrite=True, **change).identical(xr.load_dataset(out))


@pytest.mark.parametrize("content", ["text", "netcdf", "run"])
def test_a_file_that_holds_something_else_is_kept(out, content):
    if content == "text":
        out.write_text("notes")
    elif content == "netcdf":
        xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(out)
    else:
        sk.simulate(MODEL, sk.uniform_state(MODEL), 1, out=out)
    before = out.read_bytes()
    with pytest.raises(ValueError, match="--overwrite"):
        sweep(out=out)
    assert out.read_bytes() == before
    assert os.listdir(out.parent) == ["job.nc"]


def test_a_broken_overwrite_resumes_instead_of_starting_again(out, broken_off, computed):
    out.write_text("notes")
    broken_off(overwrite=True)
    saved = finished_runs(out)
    computed.clear()
    sweep(out=out, overwrite=True)
    assert len(computed) == 8 - saved < 8


def test_an_unwritable_path_fails_before_the_work(tmp_path, computed):
    for path in (tmp_path / "missing" / "job.nc", tmp_path):
        with pytest.raises(OSError, match="cannot write"):
            sweep(out=path)
    assert not computed


def test_a_second_job_on_one_file_is_refused(started, out):
    with claimed(out), pytest.raises(OSError, match="in use by another job"):
        sweep(out=out)
    process = started([*COMMAND.split(), "--runs", "100000"], journal.journal_path(out).exists)
    with pytest.raises(OSError, match="in use by another job"):
        sweep(out=out, rng=None, overwrite=True)
    assert process.poll() is None


def test_a_lock_from_another_host_holds_until_it_goes_stale(out):
    lock = Path(f"{out}.lock")
    lock.write_text(f"not-{socket.gethostname()}")
    with pytest.raises(OSError, match="in use by another job on not-"):
        sweep(out=out)
    os.utime(lock, (time.time() - 60,) * 2)
    assert sweep(out=out).attrs["complete"]


@pytest.mark.filterwarnings("ignore:dt=0.02 is large", "ignore:v went negative")
def test_failures_are_recorded_and_left_out(out):
    options = {"k": [30, 60], "runs": 6, "t_max": 40, "hold": 20, "sweep": {"sigma": [0.2, 1.5]}}
    with pytest.warns(sk.AccuracyWarning, match="runs failed and are left out"):
        result = sweep(out=out, **options)
    assert result.failed_runs.values.tolist() == [[0, 6], [6, 6]]
    assert np.isnan(result.ci_low).values.tolist() == [[False, True], [True, True]]
    reasons = result.failure_reason.values[result.failure.values]
    assert "no pattern with k=60" in reasons[0, 1, 0]
    assert "blew up at t=" in reasons[1, 0, 3]
    with pytest.warns(sk.AccuracyWarning, match="18 of 24 runs failed"):
        assert sweep(out=out, **options).identical(result)
    with pytest.raises(sk.BlowUpError, match="try dt="):
        sweep(model=sk.Klausmeier(2, 1.5), hold=20)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_process_pools_match_the_serial_result(method):
    scheme = sk.Scheme(sampler="fft")
    expected = sweep(scheme=scheme, workers=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert sweep(scheme=scheme, executor=pool).identical(expected)


def test_short_runs_are_batched_and_few_tasks_are_in_flight():
    class Counting(ThreadPoolExecutor):
        futures, most = [], 0

        def submit(self, *args):
            self.futures.append(super().submit(*args))
            self.most = max(self.most, sum(not future.done() for future in self.futures))
            return self.futures[-1]

    with Counting(2) as pool:
        sweep(runs=1000, t_max=0.04, check_every=0.04, executor=pool)
    assert pool.most <= 4
    assert len(pool.futures) < 200


def test_dask_survives_a_killed_worker(out):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as driver,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        job = driver.submit(sweep, runs=300, executor=client, out=out)
        while finished_runs(out) < 20 and not job.done():
            time.sleep(0.02)
        assert not job.done()
        os.kill(victim, signal.SIGKILL)
        assert job.result().identical(sweep(runs=300))

        from stochklaus._cli import main

        flags = ["--runs", "301", "--out", str(out), "--scheduler", cluster.scheduler_address]
        assert main([*COMMAND.split(), *flags]) == 0
    assert sk.load(out).finished_runs.values.tolist() == [301, 301]


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


def endless(started, cluster):
    command = "exit-times --k 30 --t-max 1e9 --n 512 --out job.nc --scheduler"
    process = started(
        [*command.split(), cluster.scheduler_address], lambda: cluster.scheduler.tasks
    )
    time.sleep(2)
    return process


def test_dask_workers_stop_after_ctrl_c(started, cluster):
    process = endless(started, cluster)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    with cluster.get_client() as client:
        assert client.submit(abs, -1).result(60) == 1  # its one thread is free again


def test_a_lost_scheduler_is_one_line_that_says_how_to_resume(started, cluster, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    process = endless(started, cluster)
    cluster.close()
    line = process.communicate(timeout=100)[1].strip()
    assert "\n" not in line, line
    assert "scheduler was lost" in line
    assert "out='job.nc' (--out) resumes" in line


def test_dead_workers_are_explained(out):
    class KilledWorker(Exception):
        pass

    class Dying(ThreadPoolExecutor):
        def submit(self, *_):
            future = Future()
            future.set_exception(KilledWorker())
            return future

    with Dying(1) as pool, pytest.raises(RuntimeError, match=r"workers died .* resumes"):
        sweep(executor=pool, out=out)


def test_the_file_is_plain_netcdf(out):
    result = sweep(out=out)
    with xr.open_dataset(out) as stored:
        assert stored.identical(result)
        assert all("long_name" in variable.attrs for variable in stored.variables.values())
        assert {"a", "dt", "n", "seed", "stochklaus_version", "format_version"} <= set(stored.attrs)
    if shutil.which("ncdump") is None:
        pytest.skip("ncdump is not installed")
    assert "double exit_time(k, run)" in subprocess.check_output(["ncdump", out], text=True)
