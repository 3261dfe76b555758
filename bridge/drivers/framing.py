"""The common shape of the families' decoders. No I/O.

Invariants: no input raises, and after `next` has returned None the buffer is shorter than the
longest telegram. Bytes that belong to no valid telegram are dropped and counted in `garbled`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from operator import xor
from typing import ClassVar, Generic, TypeVar

T = TypeVar("T")


def xor_of(data: bytes) -> int:
    return reduce(xor, data, 0)


class Decoder(ABC, Generic[T]):
    LONGEST: ClassVar[int]

    def __init__(self) -> None:
        self.buffer = b""
        self.garbled = 0

    def feed(self, data: bytes) -> None:
        self.buffer += data

    def next(self) -> T | None:
        """The next valid telegram, or None if that needs more bytes."""
        found = self._find(self.buffer)
        if found is None:
            if (excess := len(self.buffer) - self.LONGEST + 1) > 0:
                self.garbled += excess
                self.buffer = self.buffer[excess:]
            return None
        telegram, start, end = found
        self.garbled += start
        self.buffer = self.buffer[end:]
        return telegram

    def telegrams(self, data: bytes) -> Iterator[T]:
        self.feed(data)
        while self.buffer and (telegram := self.next()) is not None:
            yield telegram

    @abstractmethod
    def _find(self, buffer: bytes) -> tuple[T, int, int] | None:
        """The first complete, valid telegram, with its start and end."""
