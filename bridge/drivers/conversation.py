"""Requests and replies with one sensor, such that a reply answers only its own request.

No protocol here numbers its telegrams. What holds is order: a sensor and its line deliver replies
in the order of the requests. So after a request went unanswered, nothing else is asked until a
*fence* has been answered: a harmless read whose reply looks different. By then the missing reply
has either passed or will never come.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, Protocol, TypeVar

from bridge.drivers.framing import Decoder
from bridge.model import clock
from bridge.model.diagnostics import Counters
from bridge.model.spec import PortSpec

T = TypeVar("T")

# No manual says how long a flash write delays the acknowledgement.
FLASH_WRITE_S = 0.25


class NoAnswer(Exception):
    """No valid reply came in time."""


class Refused(Exception):
    """The sensor answered that it will not do this, or its state rules it out."""

    def __init__(self, reply: object) -> None:
        super().__init__(reply)
        self.reply = reply


class Link(Protocol):
    """A driver's view of its line."""

    spec: PortSpec
    baud: int

    def send(self, data: bytes) -> None:
        """Send one telegram. What was received before its last byte is discarded."""

    def receive(self, wait_s: float) -> bytes:
        """Whatever arrives first, without our echo; nothing after `wait_s`."""

    def pause(self, duration_s: float) -> None: ...

    def set_baud(self, baud: int) -> None: ...


class Verdict(Enum):
    ANSWER = auto()
    REFUSAL = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Request(Generic[T]):
    data: bytes
    kind: str  # requests whose replies cannot be told apart share a kind
    reply_bytes: int
    judge: Callable[[T], Verdict]
    extra_s: float = 0.0


class Conversation(Generic[T]):
    def __init__(
        self,
        link: Link,
        counters: Counters,
        decoder: Callable[[], Decoder[T]],
        fences: Sequence[Request[T]],
    ) -> None:
        """`fences` are two harmless reads of different kinds."""
        self._link = link
        self._counters = counters
        self._new_decoder = decoder
        self._fences = fences
        self._owed: str | None = None  # the kind of reply that may still be on its way
        self._fence_missed = False
        self._last: tuple[bytes, T] | None = None
        self.leftover = b""  # what followed the latest reply, such as the start of a stream

    def ask(self, request: Request[T]) -> T:
        """Send the request once and return its reply."""
        while self._owed is not None:
            fence = self._fence_for(self._owed)
            reply = self._pass_fence(fence)
            if self._owed is None and fence.data == request.data:
                return reply
        last = self._last
        # This stays set after a refusal too: that may have been meant for a stray frame.
        self._owed = request.kind
        reply = self.exchange(request)
        if last is not None and reply == last[1] and request.data != last[0]:
            # Either both questions have the same answer or the earlier reply came twice.
            # In that case the true reply passes before the fence's.
            passed: list[T] = []
            self._pass_fence(self._fence_for(request.kind), passed)
            for later in passed:
                if self._verdict(request, later) is Verdict.ANSWER:
                    reply = later
        self._owed = None
        return reply

    def exchange(self, request: Request[T], passed: list[T] | None = None) -> T:
        """One request and its reply, without a fence. Telegrams for others go to `passed`."""
        link = self._link
        link.send(request.data)
        decoder = self._new_decoder()
        expected = len(request.data) + request.reply_bytes
        timeout_s = link.spec.timeout_s
        wait_s = timeout_s + request.extra_s + expected * link.spec.character_s(link.baud)
        deadline = clock.monotonic() + wait_s
        received = 0
        while True:
            data = link.receive(max(wait_s, 0))
            for reply in decoder.telegrams(data):
                # While a fence is open, a refusal may belong to the request before it.
                verdict = self._verdict(request, reply) if passed is None else request.judge(reply)
                if verdict is Verdict.ANSWER:
                    self._counters.bad_frames += decoder.garbled > 0
                    self._last = request.data, reply
                    self.leftover = decoder.buffer
                    return reply
                self._counters.bad_frames += 1
                if passed is not None:
                    passed.append(reply)
            # The last look is one without waiting, in case this thread was held up.
            if not data or wait_s <= 0:
                self._counters.timeouts += 1
                self._counters.bad_frames += bool(decoder.garbled or decoder.buffer)
                raise NoAnswer
            received += len(data)
            now = clock.monotonic()
            if received < 2 * expected:  # a reply in fragments gets more time, a flood does not
                deadline = max(deadline, now + timeout_s)
            wait_s = deadline - now

    def _verdict(self, request: Request[T], reply: T) -> Verdict:
        verdict = request.judge(reply)
        if verdict is Verdict.REFUSAL:
            self._counters.refusals += 1
            raise Refused(reply)
        return verdict

    def _fence_for(self, kind: str) -> Request[T]:
        return next(fence for fence in self._fences if fence.kind != kind)

    def _pass_fence(self, fence: Request[T], passed: list[T] | None = None) -> T:
        missed_before, self._fence_missed = self._fence_missed, True
        reply = self.exchange(fence, [] if passed is None else passed)
        # After a missed fence, this reply may be that one's, and ours is still to come.
        self._owed = fence.kind if missed_before else None
        self._fence_missed = False
        return reply
