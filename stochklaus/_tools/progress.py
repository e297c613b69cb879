"""A progress bar that shows in a terminal or a notebook, and stays out of batch logs."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from stochklaus._tools import checks


class Bar:
    """Progress toward a total, drawn only if `shown`."""

    def __init__(self, shown: bool, total: int, unit: str) -> None:
        self._meter = None
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
                from tqdm.auto import tqdm
            self._meter = tqdm(total=total, unit=unit, unit_scale=total > 10**5, smoothing=0)

    def skip(self, done: int) -> None:
        """Count work from an earlier call, which must not enter the time estimate."""
        if self._meter is not None:
            self._meter.n = self._meter.initial = self._meter.last_print_n = done
            self._meter.refresh()

    def reach(self, done: int) -> None:
        """Move to `done`."""
        if self._meter is not None:
            self._meter.update(done - self._meter.n)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._meter is not None:
            self._meter.close()


@contextmanager
def progress_bar(progress: bool | None, total: int, unit: str) -> Iterator[Bar]:
    """Open a bar; `progress=None` shows it only where someone is watching."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    bar = Bar(checks.flag("progress", progress), total, unit)
    try:
        yield bar
    finally:
        bar.close()
