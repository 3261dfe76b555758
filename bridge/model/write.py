"""A write on its way from a client to a sensor."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from enum import IntEnum

from bridge.model.sample import NO_VALUES, Value, Values


class Result(IntEnum):
    NONE = 0
    PENDING = 1
    DONE = 2
    REFUSED = 3
    NO_ANSWER = 4
    NO_TARGET = 5
    EXPIRED = 6
    OVER_BUDGET = 7
    READ_BACK_DIFFERS = 8

    @property
    def label(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Write:
    """Settings that change together, or one command, for one sensor."""

    sensor: str
    settings: Mapping[str, Value] = field(default_factory=dict)
    command: str | None = None


@dataclass(eq=False)
class Ticket:
    """An accepted write. Whoever takes it off the queue sets `outcome`, exactly once."""

    write: Write
    outcome: Future[Result] = field(default_factory=Future)
    before: Values = field(default_factory=lambda: NO_VALUES)  # what the sensor held until then
    changes: Sequence[str] | None = None  # the settings that differed, once the line has looked

    @property
    def changed(self) -> bool:
        return self.write.command is not None or self.changes != []

    @property
    def result(self) -> Result:
        return self.outcome.result() if self.outcome.done() else Result.PENDING
