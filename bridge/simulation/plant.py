"""Every line of a configuration, simulated on one thread.

With a thread each, many lines would spend their time fighting for the interpreter.
"""

import select
import threading
from collections.abc import Sequence
from typing import Self

from bridge.drivers.device import Device
from bridge.model import clock
from bridge.model.spec import LineSpec
from bridge.simulation.faults import Faults
from bridge.simulation.line import SimulatedLine


class Simulation:
    def __init__(self, lines: Sequence[LineSpec], seed: int = 0) -> None:
        self.faults = Faults()
        self.lines = {spec.name: SimulatedLine(spec, self.faults, seed) for spec in lines}
        self.devices: dict[str, Device] = {
            name: device for line in self.lines.values() for name, device in line.devices.items()
        }
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="simulation", daemon=True)

    def __enter__(self) -> Self:
        try:
            for line in self.lines.values():
                line.follow_plug()
        except BaseException:
            self.__exit__()
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        if self._thread.is_alive():
            self._thread.join()
        for line in self.lines.values():
            line.end.unplug()

    def _run(self) -> None:
        lines = list(self.lines.values())
        while not self._stopping:
            owners = {fd: line for line in lines for fd in line.end.descriptors()}
            wait_s = max(min([line.due for line in lines]) - clock.monotonic(), 0)
            # Not poll or epoll: they count in whole milliseconds, a third of an exchange.
            readable = {owners[fd] for fd in select.select(owners, [], [], wait_s)[0]}
            for line in readable:
                line.step(readable=True)
            now = clock.monotonic()
            for line in lines:
                if line.due <= now:
                    line.step(readable=False)
