"""What every family's driver does, and the steps that they share.

A driver runs on its line's thread. Only `values`, `places`, `snap`, `veto` and `destination` are
used from elsewhere; they change nothing, and `values` is replaced whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Generic, NamedTuple, TypeVar

from bridge.drivers.conversation import Conversation, Link, NoAnswer, Refused, Request
from bridge.model.diagnostics import Counters, FlashBudget
from bridge.model.point import Command, Point
from bridge.model.sample import NO_VALUES, Reading, Value, Values
from bridge.model.spec import SensorSpec
from bridge.model.write import Result, Write

T = TypeVar("T")
Settings = Mapping[str, Value]


class WriteFailed(Exception):
    def __init__(self, result: Result) -> None:
        super().__init__(result.label)
        self.result = result


class Place(NamedTuple):
    """Where a sensor listens."""

    address: int
    baud: int


class Driver(ABC, Generic[T]):
    COMMANDS: ClassVar[tuple[Command, ...]]
    LIVE_POINTS: ClassVar[frozenset[str]] = frozenset()  # which of `q1` and `signal` it has
    SHARED_TELEGRAM: ClassVar[frozenset[str]] = frozenset()  # settings sent along with others
    REFRESH_S: ClassVar[float] = 5.0
    LONGEST_WRITE_POLLS: ClassVar[int] = 10  # the slowest write, in the time of one poll

    def __init__(
        self, spec: SensorSpec, link: Link, counters: Counters, budget: FlashBudget
    ) -> None:
        self.spec = spec
        self.link = link
        self.counters = counters
        self.budget = budget
        self.values: Values = NO_VALUES  # settings, identity and slow readings, as last read
        self.before: Values = NO_VALUES  # `values` just before the latest write
        self.wants_refresh = False
        self.may_have_moved = False  # a move was sent, and its outcome is not known
        # Where the sensor is, then where else it may be: an unsaved move ends with the power.
        self.places: tuple[Place, ...] = (Place(spec.address, link.baud),)
        self.talk = self._open_conversation()

    @classmethod
    @abstractmethod
    def points(cls, spec: SensorSpec) -> tuple[Point, ...]:
        """The family's own points, with this sensor's ranges."""

    @classmethod
    def objection(cls, spec: SensorSpec) -> tuple[str, str] | None:
        """A key of this sensor's configuration that cannot work, and why."""
        return None

    @abstractmethod
    def _open_conversation(self) -> Conversation[T]:
        """Set up for talking to `self.address`."""

    @abstractmethod
    def refresh(self) -> None:
        """Read the settings into `values`."""

    @abstractmethod
    def measure(self) -> list[Reading]:
        """One polled reading, or the streamed ones of the last few milliseconds."""

    @abstractmethod
    def _apply(self, changed: Settings, wanted: Settings) -> None:
        """Send the `changed` part of the `wanted` settings."""

    @abstractmethod
    def run(self, command: str) -> None:
        """Run one of `COMMANDS`. No telegram is ever sent a second time."""

    def _greet(self) -> None:
        """Read everything about a sensor that may be a different one by now."""
        self.refresh()

    def recover(self) -> None:
        """Called before the first poll after a missed reply, which may have been a power cycle."""
        self.refresh()

    def stop_stream(self) -> None:
        """Make the line quiet, for a write or for good."""

    def snap(self, name: str, value: Value) -> Value:
        """The value that the sensor would hold after this write."""
        return value

    def veto(self, write: Write) -> str | None:
        """Why this write must not be sent in the sensor's present state."""
        return None

    def destination(self, write: Write) -> Place:
        """Where the sensor listens after this write."""
        return self.place

    @property
    def place(self) -> Place:
        return self.places[0]

    @property
    def address(self) -> int:
        return self.place.address

    def connect(self) -> None:
        for _ in self.places:
            try:
                self._greet()
                self.may_have_moved = False
                return
            except NoAnswer:
                if len(self.places) > 1:
                    self._go_to(*self.places[1:], self.place)
        raise NoAnswer

    def write(self, settings: Settings) -> None:
        """Change the settings that differ, and read them back."""
        wanted = {name: self.snap(name, value) for name, value in settings.items()}
        if len(self.differing(wanted)) < len(wanted) or self.SHARED_TELEGRAM & wanted.keys():
            self.refresh()  # the keys or a power cycle may have changed what we know
        self.before = self.values
        changed = self.differing(wanted)
        if changed:
            self._apply(changed, wanted)
            self._confirm(wanted)

    def differing(self, settings: Settings, held: Values | None = None) -> Settings:
        values = self.values if held is None else held
        snapped = {name: self.snap(name, value) for name, value in settings.items()}
        return {name: value for name, value in snapped.items() if values.get(name) != value}

    def _confirm(self, wanted: Settings) -> None:
        self.refresh()
        if self.differing(wanted):
            raise WriteFailed(Result.READ_BACK_DIFFERS)

    def _note(self, **values: Value | None) -> None:
        self.values = {**self.values, **values}

    def _spend_flash(self, writes: int = 1) -> None:
        if not self.budget.spend(writes):
            raise WriteFailed(Result.OVER_BUDGET)

    def _move(self, request: Request[T], place: Place) -> None:
        """Send a request that moves the sensor once it is acknowledged, and follow it."""
        known = self.places
        others = [other for other in known if other != place]
        if place not in known:
            self.places = (*known, place)  # without an acknowledgement it may be at either
        self.may_have_moved = True
        try:
            self.talk.ask(request)
        except Refused:
            self.places, self.may_have_moved = known, False
            raise
        self.may_have_moved = False
        self._go_to(place, *others)

    def _go_to(self, *places: Place) -> None:
        self.places = places
        self.link.set_baud(self.place.baud)
        self.talk = self._open_conversation()


def plain_text(data: bytes) -> str:
    """Bytes from a sensor as text that is safe to show."""
    return "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in data.rstrip(b"\0 "))


def describe_each(telegrams: list[T], describe: Callable[[T], str]) -> str:
    return "; ".join(map(describe, telegrams)) or "no complete telegram"
