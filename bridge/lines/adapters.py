"""The serial adapters on this machine, with their stable names and what they cannot do."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# Drivers with mark and space parity, which the FR 85's ninth bit needs (Linux 6.12).
_NINTH_BIT = {"serial", "serial8250", "uart-pl011", "ftdi_sio", "cp210x", "pl2303", "cdc_acm"}
_NO_NINTH_BIT = {
    "bcm2835-aux-uart": "cannot drive an FR 85: the Raspberry Pi mini-UART has no parity",
    "ch341-uart": "may not drive an FR 85: old CH341 chips have no mark and space parity",
}
_KERNEL_GLUE = ("port", "ctrl")  # since Linux 6.5, these stand between a UART and its driver


@dataclass(frozen=True)
class Adapter:
    node: Path
    stable_name: Path | None
    driver: str
    product: str

    @property
    def warning(self) -> str:
        if self.driver in _NINTH_BIT:
            return ""
        unknown = "not known to drive an FR 85, which needs mark and space parity"
        return _NO_NINTH_BIT.get(self.driver, unknown)


def adapters(root: Path = Path("/")) -> Iterator[Adapter]:
    links = [*sorted(root.glob("dev/serial/by-path/*")), *sorted(root.glob("dev/serial/by-id/*"))]
    stable = {link.resolve().name: link for link in links}
    for tty in sorted(root.glob("sys/class/tty/*")):
        device = (tty / "device").resolve()
        if device.exists() and _read(tty / "type") != "0":  # type 0: a UART that is not fitted
            chain = [device, *device.parents]
            drivers = (
                (each / "driver").resolve().name for each in chain if (each / "driver").exists()
            )
            product = next((text for each in chain[:3] if (text := _read(each / "product"))), "")
            driver = next((name for name in drivers if name not in _KERNEL_GLUE), "")
            yield Adapter(root / "dev" / tty.name, stable.get(tty.name), driver, product)


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""
