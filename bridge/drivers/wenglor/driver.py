"""Polls and sets up a wenglor sensor. The line does the pacing."""

import re

from bridge.drivers.conversation import Conversation, Request, Verdict
from bridge.drivers.driver import Driver, Settings, plain_text
from bridge.drivers.wenglor import points, telegram
from bridge.drivers.wenglor.telegram import DELAY_STEP_MS, Telegram
from bridge.model.point import Point
from bridge.model.sample import Quality, Reading, Value
from bridge.model.spec import SensorSpec
from bridge.model.write import Write

_HEX = "[0-9A-Fa-f]"
_DELAYS = ("on_delay", "off_delay")
# For each request, the letter and data of its reply. An echo of the request fits none of them.
_REPLIES = {
    "D": f"D{_HEX}{{12}}",
    "g": f"g{_HEX}{{20,30}}",
    "V": f"V.{_HEX}:{_HEX}{{4}}",
    "v": f"v.{{0,30}}{_HEX}{{6}}",
    "R": "ROK",
    "T": f"MT({_HEX}{{6}}|{_HEX}{{8}})",  # the manual's length says six digits, its fields eight
    "A": "MA",
    "G": "MG",
    "S": "MS",
}


def request(
    letter: str, data: str = "", length: int | None = None, least_digits: int = 0
) -> Request[Telegram]:
    def judge(reply: Telegram) -> Verdict:
        fits = re.fullmatch(_REPLIES[letter], reply.letter + reply.data, re.DOTALL)
        ours = fits and reply.address == "0" and len(reply.data) >= least_digits
        return Verdict.ANSWER if ours else Verdict.OTHER  # the protocol has no refusal

    return Request(Telegram(letter, data, length).to_bytes(), letter, 44, judge)


def _to_field(name: str, value: Value) -> int:
    if name == "unit":
        return int.from_bytes(str(value).encode().ljust(4, b"\0"))
    return round(int(value) / DELAY_STEP_MS) if name in _DELAYS else int(value)


def _from_field(name: str, number: int) -> Value:
    if name == "unit":
        return plain_text(number.to_bytes(4))
    if name == "normally_closed":
        return bool(number)
    return number * DELAY_STEP_MS if name in _DELAYS else number


class WenglorDriver(Driver[Telegram]):
    COMMANDS = points.COMMANDS
    LIVE_POINTS = frozenset({"q1"})
    SHARED_TELEGRAM = frozenset(point.name for point in points.POINTS) - {"threshold"}
    LONGEST_WRITE_POLLS = 8

    _layout: telegram.Layout | None = None
    _held = Telegram("g")  # the latest reply to `g`
    _polled_threshold: str | None = None

    @classmethod
    def points(cls, spec: SensorSpec) -> tuple[Point, ...]:
        return points.POINTS

    @classmethod
    def objection(cls, spec: SensorSpec) -> tuple[str, str] | None:
        if len(spec.calibration.pairs) == 1:
            return "calibrate", "this sensor's value has no unit: give two pairs [raw, mm]"
        if spec.range_mm is not None:
            return "range_mm", "this sensor's value has no unit: use two `calibrate` pairs instead"
        return None

    def _open_conversation(self) -> Conversation[Telegram]:
        fences = request("V"), request("D")
        return Conversation(self.link, self.counters, telegram.WenglorDecoder, fences)

    def _greet(self) -> None:
        data = self.talk.ask(request("V")).data
        version = int(data[1], 16)
        name = self.talk.ask(request("v")).data[:-6]
        self._layout = telegram.layout_of(version)
        self.values = {
            "software_version": version,
            "sensor_group": int(data[3:5], 16),
            "sensor_type": int(data[5:7], 16),
            "sensor_name": plain_text(name.encode("latin-1")),
        }
        self.refresh()

    def recover(self) -> None:
        self.wants_refresh = True  # after the next poll: the value does not depend on it

    def refresh(self) -> None:
        assert self._layout is not None
        self._held = self.talk.ask(request("g", least_digits=self._layout.width))
        self._polled_threshold = None
        fields = self._layout.from_text(self._held.data)
        self._note(**{name: _from_field(name, number) for name, number in fields.items()})

    def measure(self) -> list[Reading]:
        data = self.talk.ask(request("D")).data
        raw, threshold = int(data[:4], 16), data[4:8]
        self.wants_refresh |= self._polled_threshold not in (None, threshold)
        self._polled_threshold = threshold
        calibration = self.spec.calibration
        distance_mm = calibration.to_true(raw) if calibration.pairs else None
        q1 = int(data[8:10], 16) != 0  # assumed: the manual does not list the output's states
        extra = {"threshold_at_limit": int(data[10:12], 16) != 0}
        return [Reading(Quality.GOOD, distance_mm, raw, True, q1, None, extra)]

    def snap(self, name: str, value: Value) -> Value:
        return _from_field(name, _to_field(name, value))

    def veto(self, write: Write) -> str | None:
        if self._layout is None:
            return None
        if missing := sorted(write.settings.keys() - self._layout.fields.keys()):
            return f"firmware version {self.values['software_version']} has no {missing[0]}"
        largest = write.settings.get("norm_range", self.values.get("norm_range"))
        if largest is not None and int(write.settings.get("threshold", 0)) > int(largest):
            return f"threshold must not exceed norm_range, which is {largest}"
        return None

    def _apply(self, changed: Settings, wanted: Settings) -> None:
        assert self._layout is not None
        fields = self._layout.from_text(self._held.data)
        fields |= {name: _to_field(name, value) for name, value in changed.items()}
        if changed.keys() == {"threshold"}:
            change = request("S", f"{fields['threshold']:04X}")
        elif changed.keys() <= set(_DELAYS):
            change = request("A", f"{fields['on_delay']:02X}{fields['off_delay']:02X}")
        else:
            # Width and stated length are the sensor's own, as the manual's disagree.
            data = self._layout.to_text(fields).ljust(len(self._held.data), "0")
            change = request("G", data, self._held.length)
        self._spend_flash()
        self.talk.ask(change)

    def run(self, command: str) -> None:
        if command == "teach_q1":
            self.refresh()
            mode, closed = self.values["teach_mode"], self.values["normally_closed"]
            self._teach(f"{2 * int(mode or 0) + bool(closed):02X}")
        elif command in points.TEACHES:
            self._teach(points.TEACHES[command][0])
        elif command == "reset":
            self.talk.ask(request("R"))
            self.wants_refresh = True
            return
        self.refresh()

    def _teach(self, variant: str) -> None:
        self._spend_flash()
        self.talk.ask(request("T", variant))
