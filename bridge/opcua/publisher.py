"""Tells subscribers of changes, coalesced. Only the nodes that somebody monitors cost anything."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from asyncua import ua

from bridge.core.entry import Entry
from bridge.model import clock
from bridge.model.point import Group, Point
from bridge.opcua.namespace import Namespace, point_value
from bridge.opcua.values import State, state_of

log = logging.getLogger(__name__)

COALESCE_S = 0.05
_SLOW_EVERY = 10  # counters, statistics and the gateway's values go out in every tenth round
_WATCHES_PER_TURN = 200

Callback = Callable[[int, ua.DataValue], Awaitable[None]]


@dataclass(slots=True)
class _Watch:
    identifier: str
    callbacks: dict[int, Callback] = field(default_factory=dict)
    state: State | None = None

    async def tell(self, value: ua.DataValue) -> None:
        for handle, callback in self.callbacks.items():
            await callback(handle, value)


@dataclass(slots=True)
class _Sensor:
    """The watches on one sensor that follow its samples, and those that follow its settings."""

    entry: Entry
    live: list[tuple[_Watch, Point]] = field(default_factory=list)
    held: list[tuple[_Watch, Point]] = field(default_factory=list)
    live_seen: tuple[object, ...] = ()
    held_seen: tuple[object, ...] = ()


class Publisher:
    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._watches: dict[str, _Watch] = {}
        self._by_handle: dict[int, _Watch] = {}
        self._sensors: list[_Sensor] | None = None  # None: to be sorted again
        self._slow: list[_Watch] = []

    def watch(self, identifier: str, handle: int, callback: Callback) -> None:
        watch = self._by_handle[handle] = self._watches.setdefault(identifier, _Watch(identifier))
        watch.callbacks[handle] = callback
        watch.state = None
        self.configure()

    def unwatch(self, handle: int) -> bool:
        if (watch := self._by_handle.pop(handle, None)) is None:
            return False
        del watch.callbacks[handle]
        if not watch.callbacks:
            del self._watches[watch.identifier]
            self.configure()
        return True

    def configure(self) -> None:
        self._sensors = None

    def _sorted(self) -> list[_Sensor]:
        if self._sensors is None:
            sensors: dict[str, _Sensor] = {}
            self._slow = []
            for watch in self._watches.values():
                found = self._namespace.point(watch.identifier)
                if found is None or _changes_all_the_time(found[1]):
                    watch.state = None
                    self._slow.append(watch)
                    continue
                entry, point = found
                sensor = sensors.setdefault(entry.name, _Sensor(entry))
                held = point.group in (Group.SETTINGS, Group.IDENTITY)
                (sensor.held if held else sensor.live).append((watch, point))
            self._sensors = list(sensors.values())
        return self._sensors

    async def run(self) -> None:
        rounds = 0
        while True:
            await asyncio.sleep(COALESCE_S)
            rounds += 1
            try:
                await self._publish_samples()
                if rounds % _SLOW_EVERY == 0:
                    await self._publish_slow()
            except Exception:
                log.exception("OPC UA updates failed; please report this")

    async def catch_up(self) -> None:
        """Call before adding watches, which must not be told of the past."""
        await self._publish_samples()
        watched = {sensor.entry.name for sensor in self._sorted()}
        for name, entry in self._namespace.image.entries.items():
            if name not in watched:
                entry.edges.clear()

    async def _publish_samples(self) -> None:
        now = clock.monotonic()
        for sensor in self._sorted():
            entry = sensor.entry
            unchanged = (entry.current(now), entry.values, entry.writes) == sensor.live_seen
            if unchanged and not entry.edges:
                continue
            # Each change of quality, Good Target or Q1 goes out, however short it was.
            for sample in entry.take_edges(now):
                view = entry.view(now, sample)
                live, held = (sample, view.values, view.writes), (view.values, sample.online)
                due = sensor.live if live != sensor.live_seen else []
                if held != sensor.held_seen or not sample.online:
                    due = due + sensor.held
                sensor.live_seen, sensor.held_seen = live, held
                for watch, point in due:
                    if (state := state_of(point, view)) != watch.state:
                        watch.state = state
                        await watch.tell(point_value(watch.identifier, point, state))

    async def _publish_slow(self) -> None:
        for count, watch in enumerate(self._slow, 1):
            await watch.tell(self._namespace.value(watch.identifier))
            if count % _WATCHES_PER_TURN == 0:
                await asyncio.sleep(0)


def _changes_all_the_time(point: Point) -> bool:
    return point.group in (Group.STATISTICS, Group.DIAGNOSTICS) or point.name == "age"
