"""The parts of the compiled core, and the choice of its vector level."""

import importlib
import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING

LEVEL_VARIABLE = "STOCHKLAUS_SIMD"

if importlib.util.find_spec("stochklaus._core") is None:
    _source = Path(__file__).parents[2]
    raise ImportError(
        f"stochklaus was imported from the source folder {_source}, where its compiled core "
        "is not built. Build it there with `pip install -e .`, or run `pip install .` and "
        "start Python in another folder."
    )

_baseline = importlib.import_module("stochklaus._core")


def available_levels() -> list[str]:
    """Name the vector levels that are built and that this processor runs, narrowest first."""
    return [
        name
        for name in _baseline.cpu_levels()
        if name == "baseline" or importlib.util.find_spec(f"{__name__}.{name}") is not None
    ]


def _choose_level() -> str:
    levels = available_levels()
    forced = os.environ.get(LEVEL_VARIABLE, "").strip().lower()
    if forced and forced not in levels:
        raise ImportError(
            f"{LEVEL_VARIABLE} must be one of {', '.join(levels)} on this machine, got {forced!r}"
        )
    return forced or levels[-1]


level = _choose_level()

if TYPE_CHECKING:
    from stochklaus import _core as core
else:
    core = _baseline if level == "baseline" else importlib.import_module(f"{__name__}.{level}")

__all__ = ["LEVEL_VARIABLE", "available_levels", "core", "level"]
