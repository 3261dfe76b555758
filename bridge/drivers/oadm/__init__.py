"""Baumer OADM 13: ASCII telegrams in braces, point to point on RS232."""

from collections.abc import Iterator

from bridge.drivers.family import Family
from bridge.drivers.oadm import telegram
from bridge.drivers.oadm.driver import OadmDriver, request
from bridge.drivers.oadm.points import MODELS
from bridge.drivers.oadm.simulator import OadmSimulator
from bridge.drivers.probe import Finding, Sweep


def _recognise_stream(data: bytes) -> Iterator[Finding]:
    binary = any(
        len(telegram.stream_decoder(size, trusted=False).records(data)) * size > 0.9 * len(data)
        for size in (2, 4)
    )
    if binary or any(telegram.ReplyDecoder().telegrams(data)):
        yield Finding(0, "it is streaming; the bridge stops that when it connects")


FAMILY = Family(
    name="oadm",
    title="Baumer OADM 13",
    models=MODELS,
    driver=OadmDriver,
    simulator=OadmSimulator,
    describe=telegram.describe,
    bauds=(38400, 115200, 57600, 19200, 9600),
    factory_address=0,
    poll_bytes=(4, 17),
    turnaround_s=0.0005,
    timeout_s=0.1,
    streams=True,
    sweep=Sweep(
        [(0, request("V"))] * 2,  # the first may only end a frame that noise has begun
        telegram.ReplyDecoder,
        0.1,
        "the wire does not tell the range: for other than 50-550 mm, add range_mm",
    ),
    recognise_stream=_recognise_stream,
)
