"""From the bytes of a text file to its lines."""

import codecs
import re
from pathlib import Path

from stochklaus._readers.columns import MOST_TEXT_BYTES, require_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "“": '"', "”": '"'}
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if even or odd:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252"]


def read_lines(path: Path) -> list[str]:
    """Return the lines, whatever the encoding and the line ends."""
    require_size(path, path.stat().st_size, MOST_TEXT_BYTES)
    data = path.read_bytes()
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding).rstrip("\x1a")  # the end-of-file mark of DOS
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08\x0e-\x1f]", text):
            return re.split(r"\r*\n|\r", text.translate(_LOOKALIKES))
    raise ValueError(
        f"{path} is not in a format that can be read: it is neither text (UTF-8, UTF-16 or "
        "Windows-1252) nor NetCDF, .npy, .npz or .mat"
    )
