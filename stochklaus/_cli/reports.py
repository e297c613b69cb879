"""Results as text."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._runner.table import Status

Row = dict[str, Any]

_MOST_REASONS = 5
_MOST_FRAMES = 40


def number(value: float, digits: int = 4) -> str:
    """Format a number, with a dash for NaN and no exponent below a million."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= value < 1e6 else f"{value:.{digits}g}"


def table(rows: list[dict[str, str]]) -> str:
    """Align rows of text under their keys."""
    if not rows:
        return "(nothing yet)"
    widths = {key: max(len(key), *(len(row[key]) for row in rows)) for key in rows[0]}
    lines = [{key: key for key in widths}, *rows]
    return "\n".join("  ".join(line[key].rjust(widths[key]) for key in widths) for line in lines)


def _cells(result: xr.Dataset, like: str, columns: Callable[[Row], dict[str, str]]) -> str:
    """Make a table with a row for each entry of the variable `like`."""
    dims = result[like].dims
    arrays = {name: array.values for name, array in result.items() if array.dims == dims}
    coords = {str(dim): result[dim].values for dim in dims if dim in result.coords}
    asked = result["status"].values.any(-1) if "status" in result else np.True_
    rows = []
    for index in np.ndindex(result[like].shape):
        if np.broadcast_to(asked, result[like].shape)[index]:
            place = {
                d: format(coords[d][i], "" if isinstance(coords[d][i], str) else "g")
                for d, i in zip(map(str, dims), index, strict=True)
                if d in coords
            }
            rows.append(
                place | columns({str(name): array[index] for name, array in arrays.items()})
            )
    return table(rows)


def _mean_and_interval(cell: Row) -> dict[str, str]:
    if cell["lower_bound"]:
        return {"mean exit time": f"> {number(cell['ci_low'])}", "95% interval": "lower bound"}
    interval = f"{number(cell['ci_low'])} to {number(cell['ci_high'])}"
    return {
        "mean exit time": number(cell["mean_exit_time"]),
        "95% interval": interval if cell["finished_runs"] else "-",
    }


def _exit_columns(cell: Row) -> dict[str, str]:
    if "exits" in cell:
        evidence = {"exits": f"{cell['exits']}/{cell['finished_runs']}"}
    else:
        evidence = {
            "deaths": number(cell["death_share"], 2),
            "births": number(cell["birth_share"], 2),
            "largest share": number(cell["largest_share"], 2),
            "levelled off": "yes" if cell["levelled_off"] else "no",
            "runs": str(cell["finished_runs"]),
        }
    return _mean_and_interval(cell) | evidence | {"failed": str(cell["failed_runs"])}


def _distribution_columns(cell: Row) -> dict[str, str]:
    columns = {
        "mode": number(cell["mode"]),
        "mean": number(cell["mean_wave_number"]),
        "s.d.": number(cell["std_wave_number"], 3),
    }
    if cell["mean_wave_number"] == 0:
        columns = dict.fromkeys(columns, "-")
    if "without" in cell:
        columns["no pattern"] = "-" if math.isnan(cell["without"]) else f"{cell['without']:.0%}"
    if "mean_error" in cell:
        columns["error of mean"] = number(cell["mean_error"], 2)
    if "p_value" in cell:
        columns["mean from second start"] = number(cell["check_mean_wave_number"])
        columns["p"] = number(cell["p_value"], 2)
        columns["agree"] = "-" if math.isnan(cell["p_value"]) else "yes" if cell["agree"] else "no"
    return columns | {"runs": str(cell["finished_runs"]), "failed": str(cell["failed_runs"])}


def _balloon_columns(cell: Row) -> dict[str, str]:
    columns = {}
    for prefix in ["", "plane_"][: 1 + ("plane_k_min" in cell)]:
        for end, edge in (("k_min", "lower_edge"), ("k_max", "upper_edge")):
            columns[prefix + end] = number(cell[prefix + end], 4 if prefix else 5)
            columns[(prefix + edge).replace("_", " ")] = str(cell[prefix + edge]) or "-"
    return columns | {"most unstable mode": number(cell["most_unstable_mode"], 5)}


def _class_columns(cell: Row) -> dict[str, str]:
    if "pattern" in cell:
        if math.isnan(cell["cover"]):
            cell = cell | {"pattern": "no periodic pattern", "patches": math.nan, "gaps": math.nan}
        names = ("cover", "patches", "gaps", "wavelength", "direction", "anisotropy")
        return {"pattern": str(cell["pattern"])} | {name: number(cell[name], 3) for name in names}
    return {
        "pulses": str(cell["pulse_number"]),
        "predominant k": str(cell["predominant_wave_number"]),
        "predominant wavelength": number(cell["predominant_wavelength"]),
        "typical k": str(cell["typical_wave_number"]),
        "typical wavelength": number(cell["typical_wavelength"]),
        "transient": "yes" if cell["transient"] else "no",
    }


def _classification(result: xr.Dataset) -> str:
    frames = result.sizes.get("t", 1)
    like = "pattern" if "pattern" in result else "pulse_number"
    if frames <= _MOST_FRAMES:
        return _cells(result, like, _class_columns)
    shown = result.isel(t=np.linspace(0, frames - 1, _MOST_FRAMES // 2 + 1).astype(int))
    note = f"({shown.sizes['t']} of {frames} frames; --out keeps them all)"
    return f"{_cells(shown, like, _class_columns)}\n{note}"


def _failures(result: xr.Dataset) -> Iterator[str]:
    if "failure" in result:
        failure = result["failure"].values
        counts = Counter(failure[failure >= 0].tolist())
        yield f"{counts.total()} runs failed, and are left out of the statistics:"
        for index, count in counts.most_common(_MOST_REASONS):
            yield f"  {count} x {result['failure_reason'].values[index]}"
        if len(counts) > _MOST_REASONS:
            yield f"  and {len(counts) - _MOST_REASONS} more reasons, in failure_reason"


def convergence(result: xr.Dataset) -> str:
    """Return the table of a `convergence`, with its verdict."""
    if "failure" in result.attrs:
        return f"Verdict: not converged; {result.attrs['failure']}"
    form = "+.2f" if result.attrs["statistic"] == "mean_wave_number" else "+.1%"

    def columns(cell: Row) -> dict[str, str]:
        return {
            "value": number(cell["value"]),
            "refined": number(cell["refined"]),
            "difference": f"{cell['difference']:{form}}",
            "95% interval": f"{cell['ci_low']:{form}} to {cell['ci_high']:{form}}",
            "verdict": cell["verdict"] or "-",
        }

    return (
        f"{_cells(result, 'difference', columns)}\nVerdict: {result.attrs['verdict']} "
        f"(tolerance {result.attrs['tolerance']:{form[1:]}}, runs: {result.attrs['runs']})"
    )


def as_csv(result: xr.Dataset) -> str:
    """Return the variables that the summary shows, with a row for each cell."""
    names = ("mean_exit_time", "mean_wave_number", "k_min", "pulse_number", "pattern")
    like = next(name for name in names if name in result)
    dims = result[like].dims
    columns = result[[name for name in result.data_vars if result[name].dims == dims]]
    frame = (columns if dims else columns.expand_dims("row")).to_dataframe(dims or None)
    if "status" in result and dims == result["status"].dims[:-1]:
        frame = frame[np.ravel(result["status"].values.any(-1))]
    return str(frame.to_csv(index=bool(dims), lineterminator="\n"))


def summary(result: xr.Dataset) -> str:
    """Return the table of a result, with any failures below it."""
    if "mean_exit_time" in result:
        text = _cells(result, "mean_exit_time", _exit_columns)
    elif "pixels" in result:
        text = _cells(
            result,
            "pixels",
            lambda cell: {
                "waves per km": number(cell["mean_wave_number"]),
                "pixels": str(cell["pixels"]),
            },
        )
    elif "density" in result:
        density = result["density"]
        mode = density.fillna(0)[..., 1:].idxmax("k").where(result["finished_runs"] > 0)
        if (without := density.isel(k=0, drop=True)).max() > 0:
            result = result.assign(without=without)
        text = _cells(result.assign(mode=mode), "mean_wave_number", _distribution_columns)
    elif "k_min" in result:
        text = _cells(result, "k_min", _balloon_columns)
    else:
        text = _classification(result)
    return "\n".join([text, *_failures(result)])


def _completeness(result: xr.Dataset) -> str:
    state = "complete" if result.attrs.get("complete", 1) else "unfinished"
    if "status" in result:
        counts = np.bincount(result["status"].values.ravel(), minlength=len(Status))
        return (
            f"{state}: {counts[Status.FINISHED]} of {counts[Status.PENDING :].sum()} runs "
            f"finished, {counts[Status.FAILED]} failed, {counts[Status.PENDING]} to do"
        )
    if result.attrs["kind"] == "simulate" and "t" in result.dims:
        return f"{state}: saved up to t={result['t'].values.max(initial=0):g} of {result.t_end:g}"
    return state


def contents(result: xr.Dataset) -> str:
    """Say what a result holds, and how complete it is."""
    lines = [f"{result.attrs['kind']}, {_completeness(result)}", *_failures(result)]
    for dim in result.dims:
        if dim in result.coords and (values := result[dim].values).size:
            lines.append(f"{dim}: {values.size} values from {values.min():g} to {values.max():g}")
    lines.append(f"variables: {', '.join(map(str, result.data_vars))}")
    for name, value in result.attrs.items():
        if name not in ("kind", "complete"):
            lines.append(f"{name} = {f'{np.size(value)} values' if np.size(value) > 4 else value}")
    return "\n".join(lines)
