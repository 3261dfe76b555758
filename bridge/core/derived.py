"""A thickness or difference, which is good only while both of its inputs are."""

import math

from bridge.core.catalog import Catalog
from bridge.core.entry import Entry
from bridge.model import clock
from bridge.model.sample import Quality, Reading, Sample
from bridge.model.spec import DerivedSpec


class DerivedEntry(Entry):
    def __init__(self, spec: DerivedSpec, catalog: Catalog, inputs: tuple[Entry, Entry]) -> None:
        super().__init__(spec.name, spec.slot, catalog)
        self.spec = spec
        self.inputs = inputs
        self._counted = (0, 0)

    def follow(self) -> None:
        """Called on an input's thread whenever that input changes."""
        with self._lock:
            now = clock.monotonic()
            first, second = (entry.current(now) for entry in self.inputs)
            reading, online = self._combine(first, second), first.online and second.online
            # It is as old as its older input.
            older = min(first, second, key=lambda sample: sample.replied_at or -math.inf)
            overdue_at = min(first.overdue_at, second.overdue_at) if online else math.inf
            counted, self._counted = self._counted, (first.counter, second.counter)
            if online and counted != self._counted:
                self._store(reading, older.replied_at, older.timestamp, overdue_at)
            else:
                self._replace(
                    self.sample._replace(reading=reading, online=online, overdue_at=overdue_at)
                )

    def _combine(self, first: Sample, second: Sample) -> Reading:
        a, b = first.reading, second.reading
        targets = (a.good_target, b.good_target)
        good_target = None if None in targets else all(targets)
        if a.distance_mm is not None and b.distance_mm is not None:
            combined_mm = self.spec.combine(a.distance_mm, b.distance_mm)
            return Reading(Quality.GOOD, combined_mm, good_target=good_target)
        # An input that is good but has no distance is set up wrongly for this use.
        bad = [each.quality for each in (a, b) if each.quality is not Quality.GOOD]
        return Reading(max(bad, default=Quality.SENSOR_FAULT), good_target=good_target)
