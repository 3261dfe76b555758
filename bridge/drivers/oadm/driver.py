"""Polls, streams and sets up an OADM 13.

A measurement does not say its scale, and a power cycle silently restores the stored one. So a
number is only converted under a scale that was read after it, or if it continues the one before.
"""

import re
from collections.abc import Callable
from functools import lru_cache

from bridge.drivers.conversation import (
    FLASH_WRITE_S,
    Conversation,
    Link,
    NoAnswer,
    Refused,
    Request,
    Verdict,
)
from bridge.drivers.driver import Driver, Place, Settings
from bridge.drivers.oadm import points, telegram
from bridge.drivers.oadm.telegram import Configuration, Record, Telegram
from bridge.drivers.stream import StreamReader
from bridge.model.diagnostics import Counters, FlashBudget
from bridge.model.point import Point
from bridge.model.sample import Quality, Reading
from bridge.model.spec import SensorSpec
from bridge.model.write import Write

# A change of scale is a step in the number. A larger step than this has the scale read again.
_CONTINUOUS = 0.01
_BAUD_CODE_OF = {baud: code for code, baud in telegram.BAUD_CODES.items()}
_MARKERS = {
    telegram.NO_TARGET: Quality.NO_TARGET,
    telegram.TOO_FAR: Quality.TOO_FAR,
    telegram.FAULT: Quality.SENSOR_FAULT,
}
_REPLY_DATA = {
    "M": telegram.RECORD,
    "G": telegram.RECORD,
    "V": telegram.CONFIGURATION,
    "R": re.compile(r"V\w{6}"),
    "Z": re.compile("[MA]{1,2}"),
}


@lru_cache(maxsize=64)
def request(letter: str, data: str = "") -> Request[Telegram]:
    expected = _REPLY_DATA.get(letter) or re.compile(data)

    def judge(reply: Telegram) -> Verdict:
        if reply.address == "0":
            if reply.letter == letter and expected.fullmatch(reply.data):
                return Verdict.ANSWER
            if reply.letter == "E":
                return Verdict.REFUSAL
        return Verdict.OTHER

    extra_s = FLASH_WRITE_S if letter in "DK" else 0
    return Request(Telegram(letter, data).to_request(), letter, 25, judge, extra_s)


class OadmDriver(Driver[Telegram]):
    COMMANDS = points.COMMANDS
    LIVE_POINTS = frozenset({"signal"})
    REFRESH_S = 2.0
    LONGEST_WRITE_POLLS = 100

    def __init__(
        self, spec: SensorSpec, link: Link, counters: Counters, budget: FlashBudget
    ) -> None:
        super().__init__(spec, link, counters, budget)
        self._configuration: Configuration | None = None  # None: it must be read again
        self._previous: int | None = None
        self._laser_off = False
        self._value_while_off: int | None = None
        self._may_stream = False
        self._read_stream: Callable[[], list[Reading]] | None = None

    @classmethod
    def points(cls, spec: SensorSpec) -> tuple[Point, ...]:
        return points.points(spec)

    def _open_conversation(self) -> Conversation[Telegram]:
        fences = request("V"), request("M")
        return Conversation(self.link, self.counters, telegram.ReplyDecoder, fences)

    def _ask(self, letter: str, data: str = "") -> str:
        return self.talk.ask(request(letter, data)).data

    def _greet(self) -> None:
        self._may_stream = True  # since before the bridge started
        self._note(held_distance=None)
        self.recover()

    def recover(self) -> None:
        self.stop_stream()
        self.refresh()

    def stop_stream(self) -> None:
        if self._may_stream:
            self._read_stream = None
            # The records that are still on their way are no fault.
            bad_frames = self.counters.bad_frames
            self.talk.exchange(request("R"), passed=[])
            self.counters.bad_frames = bad_frames
            self._may_stream = False

    def refresh(self) -> None:
        if self._read_stream is None:  # a power cycle ends a stream, so its scale cannot change
            self._read_configuration()

    def _read_configuration(self) -> Configuration:
        self._configuration = None
        found = self._configuration = Configuration.from_text(self._ask("V"))
        self._note(
            scale=telegram.SCALES.index(found.scale),
            record=("M" in found.record) + 2 * ("A" in found.record),
            stream_format=points.STREAM_FORMATS.index(found.stream_format),
            stream_wait=int(found.stream_wait),
            baud=_BAUD_CODE_OF[self.place.baud],
            software_version=found.software_version,
            hardware_version=found.hardware_version,
            production_date=found.production_date,
        )
        return found

    def _ask_record(self, letter: str) -> Record:
        record = Record.from_text(self._ask(letter))
        assert record is not None  # the request accepts nothing else
        return record

    def measure(self) -> list[Reading]:
        if self.spec.stream:
            return (self._read_stream or self._start_stream())()
        for _ in range(2):
            scale = (self._configuration or self._read_configuration()).scale
            record = self._ask_record("M")
            if self._continues(record.value, scale) or self._read_configuration().scale == scale:
                self._previous = record.value
                return [self._reading(record, scale)]
        raise NoAnswer

    def _continues(self, value: int | None, scale: str) -> bool:
        if value is None or value in _MARKERS:
            return True  # these mean the same under every scale
        previous = self._previous
        if previous is None or previous in _MARKERS:
            return False
        left_range = self._in_range(previous, scale) and not self._in_range(value, scale)
        return not left_range and abs(value - previous) <= max(1, previous * _CONTINUOUS)

    def _in_range(self, value: int, scale: str) -> bool:
        assert self.spec.range_mm is not None
        near, far = self.spec.range_mm
        shown = self._shown_mm(value, scale)
        return shown is None or near <= shown <= far

    def _shown_mm(self, value: int, scale: str) -> float | None:
        """Assumed: metric values count from the sensor's face, sensor units from the near end."""
        if scale == "S":
            assert self.spec.range_mm is not None
            near, far = self.spec.range_mm
            return near + value * (far - near) / telegram.SENSOR_UNITS
        return None if scale == "R" else value / telegram.STEPS_PER_MM[scale]

    def _reading(self, record: Record, scale: str, *, binary: bool = False) -> Reading:
        value, signal = record
        quality = Quality.GOOD
        if binary and value == telegram.BINARY_INVALID:
            quality = Quality.TOO_FAR  # or a fault: the manual gives FF 7F for both
        elif value in _MARKERS:
            quality = _MARKERS[value]
        elif value is not None and scale in "SR" and value >= telegram.SENSOR_UNITS:
            quality = Quality.SENSOR_FAULT
        if self._laser_off and self._still_off(value if quality is Quality.GOOD else None):
            quality = Quality.LASER_OFF
        if quality is not Quality.GOOD:
            return Reading(quality, None, value, False, None, signal)
        if value is None:
            return Reading(quality, signal=signal)
        shown = self._shown_mm(value, scale)
        distance_mm = None if shown is None else self.spec.calibration.to_true(shown)
        return Reading(quality, distance_mm, value, True, None, signal)

    def _still_off(self, value: int | None) -> bool:
        """No command reads the laser's state. A new measurement shows that it is on again."""
        if self._value_while_off is None:
            self._value_while_off = value or telegram.NO_TARGET
        self._laser_off = value in (None, self._value_while_off)
        return self._laser_off

    def _start_stream(self) -> Callable[[], list[Reading]]:
        self.stop_stream()
        found = self._read_configuration()
        self._may_stream = True
        self._ask("P")
        if found.stream_format == "B":
            self._read_stream = self._binary_stream(found.record)
        else:
            self._read_stream = self._ascii_stream(found.scale)
        return self._read_stream

    def _binary_stream(self, layout: str) -> Callable[[], list[Reading]]:
        decoder = telegram.stream_decoder(2 * len(layout), trusted=True)
        stream = StreamReader.of_records(self.link, self.counters, decoder)
        stream.begin_with(self.talk.leftover)

        def reading(data: bytes) -> Reading:
            record = Record.from_binary(data)
            if layout == "A":
                record = Record(None, record.value)
            return self._reading(record, "S", binary=True)

        return lambda: list(map(reading, stream.read()))

    def _ascii_stream(self, scale: str) -> Callable[[], list[Reading]]:
        stream = StreamReader.of_telegrams(self.link, self.counters, telegram.ReplyDecoder())
        stream.begin_with(self.talk.leftover)
        # The manual shows streamed records under both letters.
        return lambda: [
            self._reading(record, scale)
            for letter, data, address in stream.read()
            if address == "0" and letter in "MP" and (record := Record.from_text(data))
        ]

    def destination(self, write: Write) -> Place:
        if write.command == "factory_reset":
            return Place(0, telegram.FACTORY_BAUD)
        code = write.settings.get("baud")
        return self.place if code is None else Place(0, telegram.BAUD_CODES[int(code)])

    def _apply(self, changed: Settings, wanted: Settings) -> None:
        self._configuration = self._previous = None
        numbers = {name: int(value) for name, value in changed.items()}
        if "scale" in numbers:
            self._ask("S", telegram.SCALES[numbers["scale"]])
        if "record" in numbers:
            self._ask("Z", points.RECORDS[numbers["record"]])
        if "stream_format" in numbers:
            self._ask("F", points.STREAM_FORMATS[numbers["stream_format"]])
        if "stream_wait" in numbers:
            self._ask("W", str(numbers["stream_wait"]))
        if "baud" in numbers:
            code = numbers["baud"]
            self._move(request("X", str(code)), Place(0, telegram.BAUD_CODES[code]))

    def run(self, command: str) -> None:
        if command == "hold":
            self._hold()
        elif command in ("laser_on", "laser_off"):
            self._switch_laser(on=command == "laser_on")
        elif command == "save":
            self._spend_flash()
            self._ask("K")
        elif command == "reset":
            self._configuration = None
            self._ask("R")
        elif command == "factory_reset":
            self._spend_flash(2)
            self._configuration = self._previous = None
            self._move(request("D"), Place(0, telegram.FACTORY_BAUD))
            self._ask("K")
        self.refresh()

    def _hold(self) -> None:
        self._note(held_distance=None)
        scale = self._read_configuration().scale
        hold = Telegram("H").to_request()
        self.link.send(hold)  # it gets no reply
        self.link.pause(2 * len(hold) * self.link.spec.character_s(self.link.baud))
        record = self._ask_record("G")
        if self._read_configuration().scale != scale:
            raise NoAnswer  # the power was off in between
        if not self._laser_off:
            self._note(held_distance=self._reading(record, scale).distance_mm)

    def _switch_laser(self, *, on: bool) -> None:
        was_off = self._laser_off
        if not on:  # before it is sent: after a lost reply the laser may be off
            self._laser_off, self._value_while_off = True, None
        try:
            self._ask("L", "1" if on else "0")  # one of the manual's tables says 2 for off
        except Refused:
            self._laser_off = was_off
            raise
        self._laser_off = not on
