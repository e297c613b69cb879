"""Opening any result, finished or not."""

import os
from pathlib import Path

import xarray as xr

from stochklaus._dynamics.stream import read_unfinished_run
from stochklaus._experiments.density import summarize_density
from stochklaus._experiments.exit_times import summarize_exit_times
from stochklaus._experiments.rare.experiment import summarize_rare
from stochklaus._experiments.selection import summarize_selection
from stochklaus._experiments.stationary import summarize_stationary
from stochklaus._files import journal
from stochklaus._files.netcdf import read_result
from stochklaus._runner.ensemble import Summary, result_of
from stochklaus._runner.store import read_table

_SUMMARIES: dict[str, Summary] = {
    "exit_times": summarize_exit_times,
    "rare_exit_times": summarize_rare,
    "selected_wave_numbers": summarize_selection,
    "wave_number_density": summarize_density,
    "stationary_distribution": summarize_stationary,
}


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result file, together with any unfinished work saved beside it.

    This is safe while the job is running. A finished file also opens with plain
    ``xarray.open_dataset``.

    Parameters
    ----------
    path : path
        What was given as ``out``.

    Returns
    -------
    xarray.Dataset
        ``attrs["complete"]`` is 0 if work is left. Statistics are then those of the
        finished runs, among which short ones may be over-represented.
    """
    file = Path(path).expanduser().resolve()
    if file.suffix == journal.SUFFIX and not journal.journal_path(file).exists():
        file = file.with_suffix("")
    partial = journal.journal_path(file)
    try:
        kind = journal.read_header(partial)["attrs"]["kind"]
        if kind == "simulate":
            return read_unfinished_run(partial)
        table = read_table(file)
    except FileNotFoundError:  # there is no journal, or its job has just finished
        table = None
    return read_result(file) if table is None else result_of(table, _SUMMARIES[kind])
