"""What every reader gives: named columns that know where they came from."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stochklaus._model.checks import Floats

MOST_TEXT_BYTES = 2**25
MOST_BYTES = 2**28

_ALIASES = {
    "x": ("x", "position", "distance"),
    "u": ("u", "water"),
    "v": ("v", "biomass", "vegetation"),
    "t": ("t", "time"),
    "a": ("a", "rainfall", "rain", "precipitation"),
}
KNOWN_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
UNITS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")


def canonical(name: str) -> str:
    """Return a column's name without case, quotes or units, and as a symbol if it has one."""
    plain = UNITS.sub("", name).strip(" \t\"'#%").lower()
    return KNOWN_NAMES.get(plain, plain)


def require_size(path: Path, size: int, limit: int) -> None:
    """Refuse data beyond a limit."""
    if size > limit:
        raise ValueError(
            f"{path} is too large: it holds {size / 2**20:,.0f} MiB, and the size limit is "
            f"{limit // 2**20} MiB"
        )


@dataclass
class Columns:
    """Columns of one length. `rows` numbers them as the user's editor does."""

    path: Path
    values: dict[str, Floats]
    rows: NDArray[np.intp]
    attrs: dict[str, float] = field(default_factory=dict)

    def error(self, index: int | np.integer, cause: str) -> ValueError:
        """Return the error for one row."""
        return ValueError(f"{self.path}, row {self.rows[index]}: {cause}")

    def require_finite(self) -> None:
        """Refuse gaps."""
        for name, column in self.values.items():
            if (bad := np.flatnonzero(~np.isfinite(column))).size:
                raise self.error(bad[0], f"{name} is {column[bad[0]]}; gaps are not allowed")

    def require_not_negative(self, name: str, tolerance: float = 0.0) -> None:
        """Refuse values below zero."""
        column = self.values[name]
        if (bad := np.flatnonzero(column < -tolerance * max(column.max(), 1))).size:
            raise self.error(bad[0], f"{name} must be 0 or more, got {column[bad[0]]:g}")
