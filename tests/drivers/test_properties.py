"""What holds for every family, whatever arrives."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.core.catalog import catalog_of, example_spec
from bridge.drivers import FAMILIES
from bridge.drivers.conversation import NoAnswer, Refused
from bridge.drivers.ft80 import telegram as ft80
from bridge.drivers.oadm import telegram as oadm
from bridge.model.point import COMMAND_CODES, Group
from tests.support import links
from tests.support.specs import sensor_spec

families = pytest.mark.parametrize("name", FAMILIES)
# Pieces of real telegrams get further into a parser than random bytes do.
_PIECES = [
    b"{0M",
    b"M00691A0850",
    b"28}",
    b"/0C0D",
    b"0F32",
    b"59.",
    b"\x81\x15\x59",
    b"\x01\xde\x07\x11",
]
chunks = st.lists(st.binary(max_size=60) | st.sampled_from(_PIECES), max_size=20)


@families
@given(chunks=chunks)
def test_no_bytes_crash_a_decoder_or_grow_its_buffer(name, chunks):
    family = FAMILIES[name]
    decoder = family.sweep.decoder()
    for chunk in chunks:
        list(decoder.telegrams(chunk))
        assert len(decoder.buffer) < decoder.LONGEST
    for sent in (True, False):
        assert family.describe(b"".join(chunks), sent).isprintable()


@families
@given(chunks=chunks)
def test_no_bytes_crash_a_simulator_or_a_driver(name, chunks):
    driver, device = links.simulated(sensor_spec(name))
    for chunk in chunks:
        assert isinstance(device.hear(chunk, 0.0), bytes)
    driver.link.send = lambda _: driver.link.arriving.extend(chunks)
    with suppress(NoAnswer, Refused):
        assert len(driver.measure()) == 1


@families
@pytest.mark.parametrize("distance", [260, 333, 512, 549])
def test_no_flipped_bit_gives_another_value(name, distance):
    def measured(flip):
        driver, device = links.simulated(sensor_spec(name), target=lambda _: distance)
        driver.measure()
        hear, sizes = device.hear, []

        def damaged(data, now):
            device.hear, reply = hear, hear(data, now)
            sizes.append(len(reply))
            return (int.from_bytes(reply) ^ flip).to_bytes(len(reply))

        device.hear = damaged
        try:
            return driver.measure(), sizes[0]
        except (NoAnswer, Refused):
            return None, sizes[0]

    truth, size = measured(0)
    assert truth[0].raw
    assert all(measured(1 << bit)[0] in (None, truth) for bit in range(8 * size))


STREAMS = {
    "ft80": (ft80.stream_decoder, lambda n: ft80.count_to_bytes(n, first_flag=True)),
    "oadm": (
        lambda: oadm.stream_decoder(2, trusted=True),
        lambda n: oadm.Record(n, None).to_binary(),
    ),
    "oadm with attenuation": (
        lambda: oadm.stream_decoder(4, trusted=True),
        lambda n: oadm.Record(n, 4095 - n).to_binary(),
    ),
}


@pytest.mark.parametrize("stream", STREAMS)
@given(at=st.integers(40, 79), inserted=st.binary(max_size=1), size=st.integers(1, 9))
def test_a_stream_invents_nothing_after_a_lost_or_stray_byte(stream, at, inserted, size):
    new_decoder, encode = STREAMS[stream]
    records = [encode(n * 67) for n in range(60)]
    data = b"".join(records)
    # A stray start byte within a record is the one error that no receiver could notice.
    inserted = bytes(byte & 0x3F for byte in inserted)
    data = data[:at] + inserted + data[at + (not inserted) :]
    decoder = new_decoder()
    found = [
        r
        for start in range(0, len(data), size)
        for r in decoder.records(data[start : start + size])
    ]
    found += decoder.last_record()
    assert found == [record for record in records if record in found]
    assert (len(found) >= 58, found[-1], decoder.breaks) == (True, records[-1], 1)


@pytest.mark.parametrize("stream", STREAMS)
@given(chunks=chunks)
def test_no_bytes_grow_a_streams_buffer(stream, chunks):
    decoder = STREAMS[stream][0]()
    for chunk in chunks:
        decoder.records(chunk)
        assert len(decoder._buffer) <= 4


@families
def test_the_points_fit_the_contracts_blocks(name):
    catalog = catalog_of(example_spec(FAMILIES[name]))
    points = [point for point in catalog.points.values() if point.group is not Group.LIVE]
    used = [at for point in points for at in range(point.offset, point.offset + point.registers)]
    assert len(used) == len(set(used))
    settings = [point for point in points if point.is_setting]
    width = sum(point.registers for point in settings)
    assert [at for at in used if 10 <= at < 50] == list(range(10, 10 + width))
    assert [p.commissioning for p in settings] == sorted(p.commissioning for p in settings)
    assert all(
        each.code == COMMAND_CODES.get(each.name, each.code) < 32
        for each in catalog.commands.values()
    )
    assert not catalog.points.keys() & catalog.commands.keys()
