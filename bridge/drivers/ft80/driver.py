"""Polls, streams and sets up a sensor of the ft80 family."""

from dataclasses import replace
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
from bridge.drivers.driver import Driver, Place, Settings, WriteFailed
from bridge.drivers.ft80 import points, telegram
from bridge.drivers.ft80.telegram import FULL_SCALE, Output, Setup, Telegram, count_to_bytes
from bridge.drivers.stream import StreamReader
from bridge.model.diagnostics import Counters, FlashBudget
from bridge.model.point import Point
from bridge.model.sample import Quality, Reading, Value, Values
from bridge.model.spec import SensorSpec
from bridge.model.write import Result, Write

_OUTPUT_FIELDS = ("point1", "point2", "normally_closed", "pulse_stretch")
_OUTPUT_SETTINGS = frozenset(f"{q}_{name}" for q in ("q1", "q2") for name in _OUTPUT_FIELDS)
_TEACHES = {
    "teach_q1": "q1_point1",
    "teach_q1_point2": "q1_point2",
    "teach_q2": "q2_point1",
    "teach_q2_point2": "q2_point2",
    "teach_4ma": "scale_4ma",
    "teach_20ma": "scale_20ma",
}
_LENGTHS = frozenset(_TEACHES.values())
# The commands that work through the software Q1: the mode they need, and the levels they send.
_Q1_COMMANDS = {
    "hold": (telegram.TRIGGER, (1, 0)),
    "laser_on": (telegram.LASER_ENABLE, (1,)),
    "laser_off": (telegram.LASER_ENABLE, (0,)),
}
_HOLDING_MODES = (telegram.TRIGGER, telegram.MAX_HOLD, telegram.MIN_HOLD, telegram.DIFFERENCE_HOLD)
_FAST_OUTPUT_BANS = (
    "in fast output, a Q1 raised by software can only be ended by a power cycle, "
    "and saving would make that mode permanent"
)


@lru_cache(maxsize=1024)
def request(address: int, letter: str, parameters: bytes = b"") -> Request[Telegram]:
    size = {"A": 2, "I": 2, "?": telegram.SETUP_BYTES}.get(letter, 0)

    def judge(reply: Telegram) -> Verdict:
        if reply.address == address:
            if reply.letter == "Y" and len(reply.parameters) == size:
                return Verdict.ANSWER
            # With parameters, N is the echo of our own command for the 4 mA point.
            if reply.letter == "N" and not reply.parameters:
                return Verdict.REFUSAL
        return Verdict.OTHER

    data = Telegram(address, letter, parameters).to_bytes()
    return Request(data, f"{size} bytes", size + 4, judge, FLASH_WRITE_S if letter in "SW" else 0)


class Ft80Driver(Driver[Telegram]):
    COMMANDS = points.COMMANDS
    LIVE_POINTS = frozenset({"q1"})
    SHARED_TELEGRAM = _OUTPUT_SETTINGS | {"q1_mode", "q2_mode"}
    LONGEST_WRITE_POLLS = 30

    def __init__(
        self, spec: SensorSpec, link: Link, counters: Counters, budget: FlashBudget
    ) -> None:
        super().__init__(spec, link, counters, budget)
        self._scale = points.CountScale(spec)
        self._setup = Setup()
        self._output_differs = False
        self._q1_sent: bool | None = None
        self._q1_sent_under: bool | None = None  # the software-input bit right after that
        self._stream: StreamReader[bytes] | None = None

    @classmethod
    def points(cls, spec: SensorSpec) -> tuple[Point, ...]:
        return points.points(spec)

    @classmethod
    def objection(cls, spec: SensorSpec) -> tuple[str, str] | None:
        if spec.stream and "q1_input" in spec.settings:
            return "settings", f"remove q1_input: {_FAST_OUTPUT_BANS}"
        return None

    def _open_conversation(self) -> Conversation[Telegram]:
        fences = request(self.address, "?"), request(self.address, "A")
        return Conversation(self.link, self.counters, telegram.Ft80Decoder, fences)

    def _ask(self, letter: str, parameters: bytes = b"") -> bytes:
        return self.talk.ask(request(self.address, letter, parameters)).parameters

    def _to_mm(self, count: int) -> float:
        return self.spec.calibration.to_true(self._scale.to_mm(count))

    def _to_setting(self, name: str, count: int) -> float:
        return 0.0 if count == 0 and name.endswith("point2") else self._to_mm(count)

    def _to_count(self, name: str, value: Value) -> int:
        if value == 0 and name.endswith("point2"):
            return 0
        return self._scale.to_count(self.spec.calibration.to_shown(float(value)))

    def snap(self, name: str, value: Value) -> Value:
        return self._to_setting(name, self._to_count(name, value)) if name in _LENGTHS else value

    def _greet(self) -> None:
        self._stream = self._q1_sent = None
        self.refresh()

    def refresh(self) -> None:
        if self.spec.stream and self._streaming():
            return  # in fast output it takes no request
        data = self._ask("?")
        setup = self._setup = Setup.from_bytes(data)
        self._output_differs = (
            (setup.scale_4ma, setup.scale_20ma) != (0, FULL_SCALE)
            or setup.q1_mode not in (telegram.OUTPUT, telegram.LASER_ENABLE)
            or setup.value_hold
        )
        values: dict[str, Value | None] = {
            f"config_word{number}": word
            for number, word in enumerate(telegram.function_words(data), 1)
        }
        for q, output in (("q1", setup.q1), ("q2", setup.q2)):
            values |= {f"{q}_{name}": getattr(output, name) for name in _OUTPUT_FIELDS}
        for name in ("q1_mode", "scale_4ma", "scale_20ma", "averaging", "value_hold", "key_lock"):
            values[name] = getattr(setup, name)
        values |= {name: self._to_setting(name, int(values[name] or 0)) for name in _LENGTHS}
        self.values = values | {
            "q2_mode": int(setup.q2_good_target),
            "q1_input": self._software_q1(setup.software_q1),
            "address": self.address,
            "variant": setup.variant,
        }

    def _software_q1(self, bit: bool) -> bool:
        """Assumed: bit 13 of word 1 is the level. It may only say that software drives Q1, so
        an acknowledged level stands for as long as the bit does not change."""
        if self._q1_sent_under is None:
            self._q1_sent_under = bit
        if self._q1_sent_under != bit:
            self._q1_sent = None
        return bit if self._q1_sent is None else self._q1_sent

    def measure(self) -> list[Reading]:
        if self.spec.stream:
            return self._streamed()
        count, good_target, q1 = telegram.reading_from_bytes(self._ask("A"))
        if self._setup.q1_mode == telegram.LASER_ENABLE and not q1:
            # The sensor goes on repeating its last measurement.
            return [Reading(Quality.LASER_OFF, None, count, False, q1)]
        extra = self._operating_value(count, good_target)
        if not good_target:
            return [Reading(Quality.NO_TARGET, None, count, False, q1, None, extra)]
        return [Reading(Quality.GOOD, self._to_mm(count), count, True, q1, None, extra)]

    def _operating_value(self, count: int, good_target: bool) -> Values:
        if self._output_differs:
            try:
                count = telegram.count_from_bytes(self._ask("I"))
            except (NoAnswer, Refused):
                self.wants_refresh = True
                return {}  # the distance is sound all the same
        if good_target or self._setup.value_hold or self._setup.q1_mode in _HOLDING_MODES:
            return {"operating_value": count, "analog_ma": 4 + 16 * count / FULL_SCALE}
        return {}

    def _streaming(self) -> bool:
        if self._stream is None:
            stream = StreamReader.of_records(self.link, self.counters, telegram.stream_decoder())
            self._stream = stream if stream.flows() else None
        return self._stream is not None

    def _streamed(self) -> list[Reading]:
        self.refresh()
        if self._stream is None and not self._setup.fast_output:
            if self.values["q1_input"]:
                self._set_q1(0)  # or the stream would start at once, and never end
            self._ask("F")
            self._setup = replace(self._setup, fast_output=True)
        if self._stream is None:
            return [Reading(Quality.STARTING)]  # it answers, and waits for the wired Q1
        try:
            counts = list(map(telegram.count_from_bytes, self._stream.read()))
        except NoAnswer:
            self._stream, self.wants_refresh = None, True  # it may have lost power and settings
            return [Reading(Quality.STARTING)]
        # Assumed: without a target the stream carries count 0, as the manuals' `I` example does.
        return [
            Reading(Quality.GOOD, self._to_mm(count), count)
            if count
            else Reading(Quality.NO_TARGET, None, count)
            for count in counts
        ]

    def veto(self, write: Write) -> str | None:
        changed = self.differing(write.settings)
        fast = self.spec.stream or self._setup.fast_output
        if fast and ("q1_input" in changed or write.command in ("save", *_Q1_COMMANDS)):
            return _FAST_OUTPUT_BANS
        if self._stream is not None and (changed or write.command):
            return "the sensor takes no command during fast output; set its wired Q1 low first"
        return None

    def destination(self, write: Write) -> Place:
        address = 1 if write.command == "factory_reset" else write.settings.get("address")
        return self.place._replace(address=int(address or self.address))

    def _apply(self, changed: Settings, wanted: Settings) -> None:
        self._apply_q1(changed, wanted)
        self._apply_q2(changed, wanted)
        for name, letter in (("scale_4ma", "N"), ("scale_20ma", "H")):
            if name in changed:
                self._ask(letter, count_to_bytes(self._to_count(name, changed[name])))
        if "averaging" in changed:
            self._ask("B", bytes([telegram.AVERAGING_BITS[int(changed["averaging"])]]))
        for name, letter in (("value_hold", "R"), ("key_lock", "V")):
            if name in changed:
                self._ask(letter, bytes([int(changed[name])]))
        if "q1_input" in changed:  # after the mode that it acts on
            self._set_q1(int(changed["q1_input"]))
        if "address" in changed:
            self.refresh()  # or a repeated acknowledgement could pass for this one
            place = self.place._replace(address=int(changed["address"]))
            self._move(request(self.address, "L", bytes([place.address])), place)

    def _changed_output(self, q: str, held: Output, changed: Settings) -> Output | None:
        def new(name: str) -> Value | None:
            return changed.get(f"{q}_{name}")

        if all(new(name) is None for name in _OUTPUT_FIELDS):
            return None
        output = replace(held)
        for name in _OUTPUT_FIELDS:
            if (value := new(name)) is not None:
                setattr(output, name, self._to_count(name, value) if "point" in name else value)
        return output

    def _apply_q1(self, changed: Settings, wanted: Settings) -> None:
        output = self._changed_output("q1", self._setup.q1, changed)
        if output or changed.get("q1_mode") == telegram.OUTPUT:
            self._ask("1", (output or self._setup.q1).to_bytes())
        # `1` makes Q1 an output, so an input mode in the same write follows it.
        mode = (wanted if output else changed).get("q1_mode")
        if mode:
            self._ask(telegram.Q1_INPUT_MODES[int(mode)][0])

    def _apply_q2(self, changed: Settings, wanted: Settings) -> None:
        output = self._changed_output("q2", self._setup.q2, changed)
        if output or changed.get("q2_mode") == 0:
            self._ask("2", (output or self._setup.q2).to_bytes())
        # Polarity and pulse stretching also apply to Good Target; only a point asks for switching.
        keep = self._setup.q2_good_target and not changed.keys() & {"q2_point1", "q2_point2"}
        if wanted.get("q2_mode", keep) if output else changed.get("q2_mode"):
            self._ask("G")

    def _set_q1(self, level: int) -> None:
        self._q1_sent = None
        self._ask("Q", bytes([level]))
        self._q1_sent, self._q1_sent_under = bool(level), None

    def run(self, command: str) -> None:
        self.refresh()  # also keeps a repeated acknowledgement from passing for this command's
        if command in _TEACHES:
            self._teach(_TEACHES[command])
        elif command in _Q1_COMMANDS:
            self._drive_q1(command)
            self.refresh()
        elif command == "save":
            self._spend_flash()
            self._ask("S")
        elif command == "factory_reset":
            self._spend_flash()
            self._q1_sent = None
            self._move(request(self.address, "W"), self.place._replace(address=1))
            self.refresh()

    def _drive_q1(self, command: str) -> None:
        mode, levels = _Q1_COMMANDS[command]
        if self._setup.q1_mode != mode:
            raise Refused(f"{command} needs q1_mode {points.Q1_MODES[mode]}")
        if command == "hold" and self.values["q1_input"]:
            self._set_q1(0)  # the trigger is the rising edge
        for level in levels:
            self._set_q1(level)

    def _teach(self, name: str) -> None:
        count, good_target, q1 = telegram.reading_from_bytes(self._ask("A"))
        if not good_target or (self._setup.q1_mode == telegram.LASER_ENABLE and not q1):
            raise WriteFailed(Result.NO_TARGET)
        wanted = {name: self._to_setting(name, count)}
        self._apply(wanted, wanted)
        self._confirm(wanted)
