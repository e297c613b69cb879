"""The package's own errors and warnings."""

import warnings
from enum import IntFlag
from pathlib import Path
from sys import _getframe
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class BlowUpError(RuntimeError):
    """A run became infinite. The message gives the time and a dt to try."""


class AccuracyWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


def warn(message: str) -> None:
    """Issue an AccuracyWarning that points at the caller's own line."""
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


class Doubt(IntFlag):
    """Reasons not to trust a run. The values are part of the file format."""

    LARGE_STEP = 1
    NEGATIVE_BIOMASS = 2
    NEGATIVE_OTHER = 4  # recorded without a warning: docs/accuracy.md shows that it does not bias
    LAGGING_WATER = 8


def warn_of(doubts: int, subject: str, dt: float, biomass: str) -> None:
    """Warn of each of the `doubts` about `subject`."""
    if doubts & Doubt.LARGE_STEP:
        warn(f"dt={dt:g} is large enough to bias {subject}: try dt={dt / 2:g}")
    if doubts & Doubt.NEGATIVE_BIOMASS:
        warn(
            f"{biomass} went negative in {subject}, and was not clipped: "
            f"try dt={dt / 2:g} or uptake='implicit'"
        )
    if doubts & Doubt.LAGGING_WATER:
        warn(
            f"the stabilized uptake cannot follow rain that changes this quickly, in {subject}: "
            "take uptake='implicit' (--uptake implicit)"
        )
