"""wenglor sensors behind an A232 adapter box: slow ASCII telegrams, point to point on RS232."""

from bridge.drivers.family import Family
from bridge.drivers.probe import Sweep
from bridge.drivers.wenglor import telegram
from bridge.drivers.wenglor.driver import WenglorDriver, request
from bridge.drivers.wenglor.points import MODELS
from bridge.drivers.wenglor.simulator import WenglorSimulator

FAMILY = Family(
    name="wenglor",
    title="wenglor, through an A232 adapter box",
    models=MODELS,
    driver=WenglorDriver,
    simulator=WenglorSimulator,
    describe=telegram.describe,
    bauds=(telegram.BAUD,),
    factory_address=0,
    poll_bytes=(8, 20),
    turnaround_s=0.002,
    timeout_s=0.3,
    char_gap_s=telegram.CHARACTER_GAP_S + 0.02,  # a margin for adapters that deliver unevenly
    sweep=Sweep(
        [(0, request("V"))],
        telegram.WenglorDecoder,
        0.3,
        "its value has no unit: add two calibrate pairs [raw, mm] to get a distance",
    ),
)
