"""The command line. A command parses, calls the library and prints."""

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from stochklaus._cli.parser import build_parser


def _one_line(message: object) -> str:
    """Join the lines, but for those that point at a term in the equations."""
    first, *rest = re.split(r"(?=\n    .*\n +\^+$)", str(message), maxsplit=1)
    return " ".join(first.split()) + "".join(rest)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"stochklaus: warning: {_one_line(message)}", file=sys.stderr)


def _terminate(number: int, _: object) -> None:
    raise KeyboardInterrupt(number)


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """End as tidily under a batch system's SIGTERM as under Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), _sigterm_as_interrupt(), ExitStack() as args.cleanup:
            warnings.showwarning = _show_warning
            from stochklaus._cli import commands

            getattr(commands, args.command.replace("-", "_"))(args)
            sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        out = getattr(args, "out", None) if getattr(args, "resumable", False) else None
        advice = f"; the same command with --out {out} resumes" if out else ""
        print(f"stochklaus: interrupted{advice}", file=sys.stderr)
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    except BrokenPipeError:  # as in `stochklaus ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
        print(f"stochklaus: error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 1
    return 0
