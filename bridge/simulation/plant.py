"""Every line of a configuration, simulated."""

from collections.abc import Sequence
from typing import Self

from bridge.drivers.device import Device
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

    def __enter__(self) -> Self:
        try:
            for line in self.lines.values():
                line.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for line in self.lines.values():
            line.stop()
