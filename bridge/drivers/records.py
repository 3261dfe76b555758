"""Frames a stream of fixed-size records that have a start bit but no checksum. No I/O."""

import re

# Noise looks like a record now and then, but hardly ever this many times in a row.
RECORDS_TO_TRUST = 8


class RecordDecoder:
    """A record counts once the next one starts right behind it, which exposes an inserted byte.

    After a break in the pattern, records are held back until enough of them are regular again.
    """

    def __init__(self, first: bytes, other: bytes, size: int, *, trusted: bool) -> None:
        """`first` and `other` are character classes for a record's first byte and for the rest."""
        record = b"[%s][%s]{%d}" % (first, other, size - 1)
        self._whole = re.compile(record)
        self._confirmed = re.compile(b"%s(?=[%s])" % (record, first))
        self._size = size
        self._buffer = b""
        self._held: list[bytes] | None = None if trusted else []
        self.breaks = 0

    def records(self, data: bytes) -> list[bytes]:
        buffer = self._buffer + data
        records: list[bytes] = []
        position = 0
        for match in self._confirmed.finditer(buffer):
            if match.start() != position:
                self._lose_step()
            position = match.end()
            if self._held is None:
                records.append(match[0])
                continue
            self._held.append(match[0])
            if len(self._held) == RECORDS_TO_TRUST:
                records += self._held
                self._held = None
        if len(buffer) - position > self._size:
            self._lose_step()
            position = len(buffer) - self._size
        self._buffer = buffer[position:]
        return records

    def last_record(self) -> list[bytes]:
        """Call when the line has gone quiet: the last record has no successor to confirm it."""
        if self._held is None and self._whole.fullmatch(self._buffer):
            record, self._buffer = self._buffer, b""
            return [record]
        return []

    def _lose_step(self) -> None:
        self.breaks += self._held is None
        self._held = []
