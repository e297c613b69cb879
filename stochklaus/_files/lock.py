"""One job at a time on each result file.

The system's lock on FILE.lock settles it on one machine, and ends with the process
however that dies. Network file systems may lack such locks, or keep them local, so
the owner also writes its host into the file and keeps the file's time fresh.
"""

import errno
import os
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stochklaus._files.netcdf import beside

if sys.platform != "win32":
    import fcntl

OTHER_FORMATS = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".mat", ".npy", ".npz", ".png", ".pdf")
_HEARTBEAT_SECONDS = 5.0
_STALE_SECONDS = 30.0

# The system's locks belong to a process, so they do not part its threads.
_held: dict[Path, int] = {}
_held_guard = threading.Lock()


def _system_lock(descriptor: int) -> bool | None:
    """Tell whether the lock was won, or return None where there are no such locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EACCES, errno.EAGAIN) else None
    return True


def _busy(path: Path, owner: str) -> OSError:
    return BlockingIOError(
        f"{path} is in use by another job{f' on {owner}' if owner else ''}. If that job has just "
        f"been killed, try again in {_STALE_SECONDS:.0f} seconds"
    )


def _acquire(path: Path, lock: Path) -> int:
    host = socket.gethostname()
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise type(error)(f"cannot write {path}: {error.strerror}") from error
        try:
            won = _system_lock(descriptor)
            owner = os.read(descriptor, 256).decode(errors="replace")
            status = os.fstat(descriptor)
            alive = bool(owner) and time.time() - status.st_mtime < _STALE_SECONDS
            if won is False or (alive and (won is None or owner != host)):
                raise _busy(path, owner)
            with suppress(FileNotFoundError):
                if os.path.samestat(status, lock.stat()):  # else its last owner just removed it
                    os.ftruncate(descriptor, 0)
                    os.lseek(descriptor, 0, os.SEEK_SET)
                    os.write(descriptor, host.encode())
                    os.fsync(descriptor)
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _keep_fresh(lock: Path, finished: threading.Event) -> None:
    while not finished.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(lock)


@contextmanager
def claimed(out: str | os.PathLike[str]) -> Iterator[Path]:
    """Hold the result file `out`, which is then known to be writable, and yield its path."""
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be a path, got {out!r}")
    path = Path(out).expanduser().resolve()
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is not a writable file")
    if path.suffix.lower() in OTHER_FORMATS:
        warnings.warn(
            f"{path} is written as NetCDF, whatever its name says: end it with .nc. For a table, "
            "use the command's --csv, or the result's .to_dataframe().to_csv()",
            stacklevel=2,
        )
    lock = beside(path, ".lock")
    with _held_guard:
        if _held.get(path) == os.getpid():
            raise _busy(path, "")
        descriptor = _acquire(path, lock)
        _held[path] = os.getpid()
    finished = threading.Event()
    try:
        threading.Thread(target=_keep_fresh, args=(lock, finished), daemon=True).start()
        yield path
    finally:
        finished.set()
        with _held_guard:
            if sys.platform == "win32":  # which cannot remove an open file
                os.close(descriptor)
                lock.unlink(missing_ok=True)
            else:
                lock.unlink(missing_ok=True)
                os.close(descriptor)
            del _held[path]
