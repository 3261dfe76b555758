"""Sensors, lines and derived values as configured, with every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from bridge.model.calibration import Calibration
from bridge.model.sample import Value

Switch = Literal["auto", "on", "off"]


@dataclass(frozen=True)
class Model:
    name: str
    family: str
    title: str
    range_mm: tuple[float, float] | None  # None: the sensor's value has no unit
    label: str = ""  # a pattern for its type plate, in lower case without punctuation


@dataclass(frozen=True)
class SensorSpec:
    name: str
    model: Model
    slot: int
    address: int
    range_mm: tuple[float, float] | None
    interval_s: float = 0.1
    stream: bool = False
    calibration: Calibration = field(default_factory=Calibration)
    settings: Mapping[str, Value] = field(default_factory=dict)
    commissioning: bool = False
    flash_budget: int = 20
    options: Mapping[str, Value] = field(default_factory=dict)  # the family's own keys

    @property
    def true_range_mm(self) -> tuple[float, float] | None:
        """The distances that the sensor can report, or None if it reports none."""
        if self.range_mm is not None:
            return self.calibration.true_range(*self.range_mm)
        if len(self.calibration.pairs) < 2:
            return None
        true = [pair[1] for pair in self.calibration.pairs]
        return min(true), max(true)


@dataclass(frozen=True)
class PortSpec:
    url: str
    baud: int
    timeout_s: float = 0.05
    echo: Switch = "auto"
    rs485: Switch = "off"
    ninth_bit: bool = False
    char_gap_s: float = 0.0

    @property
    def scheme(self) -> str:
        """`socket`, `rfc2217`, or nothing for a local port."""
        return self.url.partition("://")[0] if "://" in self.url else ""

    def character_s(self, baud: int | None = None) -> float:
        return (11 if self.ninth_bit else 10) / (baud or self.baud)


@dataclass(frozen=True)
class LineSpec:
    name: str
    port: PortSpec
    sensors: tuple[SensorSpec, ...]  # by slot, so that the order in the file means nothing


@dataclass(frozen=True)
class DerivedSpec:
    name: str
    slot: int
    kind: Literal["thickness", "difference"]
    of: tuple[str, str]
    gap_mm: float = 0.0

    def combine(self, first_mm: float, second_mm: float) -> float:
        if self.kind == "thickness":
            return self.gap_mm - first_mm - second_mm
        return first_mm - second_mm
