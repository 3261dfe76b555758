"""Telegrams of the ft80 family (chapter 8 of both manuals). No I/O.

A telegram is address + 128, total length, a letter, parameters, XOR. Only its first byte has
bit 7 set, and the XOR leaves that bit out. Replies carry the letter Y or N, not their command.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from bridge.drivers.driver import describe_each
from bridge.drivers.framing import Decoder, xor_of
from bridge.drivers.records import RecordDecoder

BAUD = 38400
FULL_SCALE = 4095
SETUP_BYTES = 18
# The manuals' reply to `?` has 22 bytes under a length byte of 21. Either may be what sensors do.
MISPRINTED_LENGTH = 21

COMMAND_NAMES = {
    "1": "set Q1",
    "2": "set Q2",
    "G": "Q2 is Good Target",
    "T": "Q1 triggers",
    "E": "Q1 enables the laser",
    "B": "averaging",
    "N": "4 mA point",
    "H": "20 mA point",
    "Z": "auto-zero",
    "C": "auto-centre",
    "X": "maximum hold",
    "M": "minimum hold",
    "D": "difference hold",
    "W": "factory reset",
    "V": "key lock",
    "S": "save",
    "Q": "software Q1",
    "A": "read distance",
    "I": "read operating value",
    "F": "fast output",
    "L": "change address",
    "?": "read settings",
    "R": "value hold",
}

OUTPUT, TRIGGER, LASER_ENABLE, AUTO_ZERO, AUTO_CENTRE, MAX_HOLD, MIN_HOLD, DIFFERENCE_HOLD = range(
    8
)
# Each input mode of Q1: its command, and its bit in function word 1.
Q1_INPUT_MODES = {
    TRIGGER: ("T", 8),
    LASER_ENABLE: ("E", 9),
    AUTO_ZERO: ("Z", 5),
    AUTO_CENTRE: ("C", 6),
    MAX_HOLD: ("X", 11),
    MIN_HOLD: ("M", 4),
    DIFFERENCE_HOLD: ("D", 12),
}
AVERAGING_BITS = {1: 1, 10: 2, 100: 4}


class Telegram(NamedTuple):
    address: int
    letter: str
    parameters: bytes = b""

    def to_bytes(self, length: int | None = None) -> bytes:
        head = bytes([self.address | 0x80, length or len(self.parameters) + 4, ord(self.letter)])
        body = head + self.parameters
        return body + bytes([xor_of(body) & 0x7F])


class Ft80Decoder(Decoder[Telegram]):
    LONGEST = SETUP_BYTES + 4
    _CANDIDATE = re.compile(rb"[\x80-\xff][\x04-\x16][\x00-\x7f]{2,20}")

    def _find(self, buffer: bytes) -> tuple[Telegram, int, int] | None:
        if len(buffer) == 6 == buffer[1] and buffer[1:].isascii() and xor_of(buffer) == 0x80:
            # A reading and nothing else, as after nearly every poll.
            return Telegram(buffer[0] & 0x7F, chr(buffer[2]), buffer[3:5]), 0, 6
        for match in self._CANDIDATE.finditer(buffer):
            frame = match[0]
            size = self.LONGEST if frame[1] == MISPRINTED_LENGTH else frame[1]
            if len(frame) >= size and xor_of(frame[:size]) == 0x80:
                telegram = Telegram(frame[0] & 0x7F, chr(frame[2]), frame[3 : size - 1])
                return telegram, match.start(), match.start() + size
        return None


def count_to_bytes(count: int, first_flag: bool = False, second_flag: bool = False) -> bytes:
    """Twelve bits, six to a byte. Bit 6 of the bytes carries Good Target and Q1 in a reading."""
    return bytes([count >> 6 | first_flag << 6, count & 0x3F | second_flag << 6])


def count_from_bytes(data: bytes) -> int:
    return (data[0] & 0x3F) << 6 | data[1] & 0x3F


def reading_from_bytes(data: bytes) -> tuple[int, bool, bool]:
    """The count, Good Target and Q1."""
    return count_from_bytes(data), data[0] >= 0x40, data[1] >= 0x40


def stream_decoder() -> RecordDecoder:
    return RecordDecoder(rb"\x40-\x7f", rb"\x00-\x3f", 2, trusted=False)


@dataclass
class Output:
    """A switching output, as commands `1` and `2` carry it."""

    point1: int = 0
    point2: int = 0  # 0: no window
    normally_closed: bool = False
    pulse_stretch: bool = False

    def to_bytes(self) -> bytes:
        flags = self.normally_closed | self.pulse_stretch << 1
        return count_to_bytes(self.point1) + bytes([flags]) + count_to_bytes(self.point2)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(count_from_bytes(data), count_from_bytes(data[3:]), *_bits(data[2], 0, 1))

    def word_bits(self) -> int:
        return (self.point2 != 0) << 1 | self.normally_closed << 2 | self.pulse_stretch << 3


@dataclass
class Setup:
    """All that `?` returns. The defaults are the factory's."""

    q1: Output = field(default_factory=lambda: Output(2048))
    q2: Output = field(default_factory=Output)
    q1_mode: int = OUTPUT
    q2_good_target: bool = True
    software_q1: bool = False
    fast_output: bool = False
    scale_4ma: int = 0
    scale_20ma: int = FULL_SCALE
    averaging: int | None = 1
    value_hold: bool = False
    key_lock: bool = False
    variant: int = 0x30

    def to_bytes(self) -> bytes:
        mode_bit = Q1_INPUT_MODES[self.q1_mode][1] if self.q1_mode else 0
        words = (
            1 << mode_bit | self.q1.word_bits() | self.software_q1 << 13 | self.fast_output << 14,
            (0x10 if self.q2_good_target else 1) | self.q2.word_bits() | self.variant << 8,
            AVERAGING_BITS[self.averaging or 1] | self.value_hold << 8 | self.key_lock << 11,
        )
        counts = (self.scale_4ma, self.scale_20ma, self.q1.point1, self.q1.point2)
        counts_of_q2 = (self.q2.point1, self.q2.point2)
        return b"".join(
            [*(word.to_bytes(2) for word in words), *map(count_to_bytes, counts + counts_of_q2)]
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        word1, word2, word3 = function_words(data)
        low, high, *points = (count_from_bytes(data[at:]) for at in range(6, SETUP_BYTES, 2))
        modes = (mode for mode, (_, bit) in Q1_INPUT_MODES.items() if word1 >> bit & 1)
        return cls(
            q1=Output(points[0], points[1], *_bits(word1, 2, 3)),
            # The manuals say Q1 for the low bits of word 2, and mean Q2.
            q2=Output(points[2], points[3], *_bits(word2, 2, 3)),
            q1_mode=next(modes, OUTPUT),
            q2_good_target=bool(word2 & 0x10),
            software_q1=bool(word1 >> 13 & 1),
            fast_output=bool(word1 >> 14 & 1),
            scale_4ma=low,
            scale_20ma=high,
            averaging=next((n for n, bit in AVERAGING_BITS.items() if word3 & bit), None),
            value_hold=bool(word3 >> 8 & 1),
            key_lock=bool(word3 >> 11 & 1),
            variant=word2 >> 8,
        )


def function_words(data: bytes) -> tuple[int, int, int]:
    """These skip bit 7, so that the manuals' bit numbers hold for `first << 8 | second`."""
    return int.from_bytes(data[0:2]), int.from_bytes(data[2:4]), int.from_bytes(data[4:6])


def _bits(word: int, first: int, second: int) -> tuple[bool, bool]:
    return bool(word >> first & 1), bool(word >> second & 1)


def describe(data: bytes, sent: bool) -> str:
    def one(telegram: Telegram) -> str:
        address, letter, parameters = telegram
        if sent:
            name = COMMAND_NAMES.get(letter, "unknown command")
            return f"to {address}: {name} {parameters.hex(' ')}".rstrip()
        if letter != "Y":
            return f"from {address}: {'refused' if letter == 'N' else 'not a reply'}"
        if len(parameters) == 2:
            count, good_target, q1 = reading_from_bytes(parameters)
            return f"from {address}: count {count}, Good Target {good_target:d}, Q1 {q1:d}"
        if len(parameters) == SETUP_BYTES:
            words = " ".join(f"{word:04x}" for word in function_words(parameters))
            return f"from {address}: settings, words {words}"
        return f"from {address}: done"

    return describe_each(list(Ft80Decoder().telegrams(data)), one)
