"""Telegrams of the wenglor protocol. No I/O.

A telegram is `/`, two digits of length, `0`, a letter, data, two digits of XOR, `.`; numbers are
hexadecimal. The manual's lengths disagree with its field lists, so a length is carried but never
used for framing.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from bridge.drivers.driver import describe_each, plain_text
from bridge.drivers.framing import Decoder, xor_of

BAUD = 9600
CHARACTER_GAP_S = 0.3  # more than this must pass between two characters sent to the sensor
DELAY_STEP_MS = 5  # assumed for the off delay too, for which one table says 1 ms

COMMAND_NAMES = {
    "T": "teach",
    "R": "reset",
    "D": "distance",
    "A": "set delays",
    "g": "configuration",
    "G": "set configuration",
    "S": "set threshold",
    "V": "version",
    "v": "identity",
    "M": "done",
}


class Telegram(NamedTuple):
    letter: str
    data: str = ""
    length: int | None = None  # only where it differs from the length of the data
    address: str = "0"

    def to_bytes(self) -> bytes:
        length = len(self.data) if self.length is None else self.length
        body = f"/{length:02X}{self.address}{self.letter}{self.data}".encode("latin-1")
        return b"%s%02X." % (body, xor_of(body))


class WenglorDecoder(Decoder[Telegram]):
    LONGEST = 48
    _HEAD = re.compile(rb"/(?=[0-9A-F]{2}\d[A-Za-z])")
    _TAIL = re.compile(rb"[0-9A-Fa-f]{2}\.")

    def _find(self, buffer: bytes) -> tuple[Telegram, int, int] | None:
        # A sensor's name may contain `/` and `.`, so only the XOR tells which pair is the frame.
        for head in self._HEAD.finditer(buffer):
            start = head.start()
            for tail in self._TAIL.finditer(buffer, start + 5, start + self.LONGEST):
                body = buffer[start : tail.start()]
                if xor_of(body) == int(tail[0][:2], 16):
                    text = body.decode("latin-1")
                    stated = int(text[1:3], 16)
                    length = None if stated == len(text) - 5 else stated
                    return Telegram(text[4], text[5:], length, text[3]), start, tail.end()
        return None


class Layout(NamedTuple):
    """The fields of `g` and `G` in one range of firmware versions, with their widths in digits."""

    fields: Mapping[str, int]
    filler: int  # zeros after the fields
    length: int  # as the manual states it

    @property
    def width(self) -> int:
        return sum(self.fields.values())

    def from_text(self, text: str) -> dict[str, int]:
        values, position = {}, 0
        for name, width in self.fields.items():
            values[name] = int(text[position : position + width], 16)
            position += width
        return values

    def to_text(self, values: Mapping[str, int]) -> str:
        return "".join(f"{values[name]:0{width}X}" for name, width in self.fields.items())


_COMMON = {
    "threshold": 4,
    "normally_closed": 2,
    "teach_mode": 2,
    "on_delay": 2,
    "off_delay": 2,
    "language": 2,
}


def layout_of(version: int) -> Layout:
    if version >= 6:
        return Layout(_COMMON | {"hysteresis": 4, "gain": 2}, 8, 0x1C)
    if version >= 2:
        return Layout(_COMMON | {"norm_range": 4, "unit": 8}, 2, 0x1E)
    return Layout(_COMMON | {"norm_range": 4}, 2, 0x14)


def describe(data: bytes, sent: bool) -> str:
    def one(telegram: Telegram) -> str:
        name = COMMAND_NAMES.get(telegram.letter, "unknown command")
        return f"{name} {plain_text(telegram.data.encode('latin-1'))}".rstrip()

    return describe_each(list(WenglorDecoder().telegrams(data)), one)
