"""Telling runs, wherever they are, that their job has ended."""

import sys
import tempfile
import threading
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any


class _RemoteStop:
    """What a Stop becomes in another process."""

    def __init__(self, marker: Path | None) -> None:
        self._marker = marker

    def poll(self) -> None:
        if (self._marker is not None and not self._marker.exists()) or _dask_task_is_dropped():
            raise CancelledError


def _dask_task_is_dropped() -> bool:
    """Dask cannot stop a running task, but marks it, even if its client was killed."""
    if "distributed" not in sys.modules:
        return False
    try:
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (ValueError, KeyError):  # this is no thread of a worker
        return False
    return task is None or task.state == "cancelled"


class Stop:
    """A signal to threads. A pool of processes on this machine watches a file instead."""

    def __init__(self, local_processes: bool) -> None:
        self._event = threading.Event()
        self._folder = tempfile.TemporaryDirectory(prefix="stochklaus") if local_processes else None

    def set(self) -> None:
        """End the job."""
        self._event.set()
        if self._folder is not None:
            self._folder.cleanup()

    def poll(self) -> None:
        """Raise if the job has ended."""
        if self._event.is_set():
            raise CancelledError

    def __reduce__(self) -> tuple[Any, ...]:
        return _RemoteStop, (self._folder and Path(self._folder.name),)
