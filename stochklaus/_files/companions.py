"""Pictures and tables beside a result. They never replace a file that is not their own."""

import itertools
from collections.abc import Callable
from pathlib import Path

PICTURE_MARK = "Drawn by stochklaus"


def free_path(path: Path, is_own: Callable[[bytes], bool]) -> Path:
    """Return `path` or, if the head of what it holds is not `is_own`, a numbered name."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    for candidate in itertools.chain([path], numbered):
        if candidate.is_file():
            with candidate.open("rb") as file:
                if is_own(file.read(4096)):
                    break
        elif not (candidate.exists() or candidate.is_symlink()):
            break
    return candidate


def picture_path(result: Path) -> tuple[Path, dict[str, str]]:
    """Return where the picture of `result` goes, and the metadata that marks it as that."""
    stem = result.name.removesuffix(".partial").removesuffix(".nc")
    mark = f"{PICTURE_MARK} from {stem!a}"
    path = free_path(result.with_name(stem + ".png"), lambda head: mark.encode() in head)
    return path, {"Comment": mark}
