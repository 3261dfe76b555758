"""From a file, as any editor saved it, to text."""

import codecs
from pathlib import Path

from bridge.config.problems import Unreadable

LARGEST_FILE = 512 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise Unreadable(0, f"cannot read it: {error.strerror}. Check the path") from None
    return decode(data)


def decode(data: bytes) -> str:
    if len(data) > LARGEST_FILE:
        raise Unreadable(0, f"larger than {LARGEST_FILE // 1024} KiB; is it the right file?")
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
        else:
            return _tidy(text)
    raise Unreadable(line, "this is not text in a known encoding; save the file as UTF-8")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if 0 in data[:2]:  # UTF-16 without a mark: the file starts with an ASCII character
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    return "utf-8", "cp1252"


def _tidy(text: str) -> str:
    # No-break spaces come with text copied from a web page; 0x1A is DOS's end of file.
    text = text.replace("\u00a0", " ").replace("\u202f", " ").lstrip("\ufeff").rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return "\n".join(line.rstrip(" \t") for line in lines)
