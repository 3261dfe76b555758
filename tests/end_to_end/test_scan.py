import pytest

from bridge.drivers import FAMILIES
from bridge.lines.scan import plan
from tests.support import links
from tests.support.rig import cli
from tests.support.specs import config_from, one_sensor, sensor_spec

BUS = """
lines:
  line:
    port: $tmp/line
    sensors:
      a: {model: ft80-rla-500, slot: 1, address: 3}
      b: {model: bod26k-lbr04, slot: 2, address: 127}
      c: {model: bod26k-lbr04, slot: 3, address: 40}
      d: {model: bod26k-lbr04, slot: 4, address: 41}
"""


def scanned(rig, *flags):
    done = cli("scan", rig.folder / "line", *flags)
    assert done.returncode == 0, done.stderr
    assert not any(device.writes for device in rig.devices.values())
    (line,) = config_from(done.stdout).lines
    return done, line.port.baud, [(each.model.family, each.address) for each in line.sensors]


def test_a_bus_behind_an_echoing_adapter_with_two_sensors_on_one_address(make_rig):
    rig = make_rig(BUS).simulate()
    rig.devices["d"].settings.address = 40
    rig.faults.inject("line", "echo")
    done, baud, found = scanned(rig)
    assert (baud, found) == (38400, [("ft80", 3), ("ft80", 127)])
    assert "# the wire cannot tell FT 80 from BOD 26K" in done.stdout
    assert "adapter echoes" in done.stderr
    assert (
        done.stderr.count("two sensors share") == done.stderr.count("address 40 are garbled") == 1
    )
    assert "100%" in done.stderr


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (one_sensor("oadm", line="baud: 19200"), [], (19200, [("oadm", 0)])),
        (one_sensor("wenglor", line="char_gap: 320ms"), [], (9600, [("wenglor", 0)])),
        (
            one_sensor("fr85", "address: 17", line="baud: 62500"),
            ["--family", "FR85", "--baud", "62500"],
            (62500, [("fr85", 17)]),
        ),
    ],
    ids=["oadm", "wenglor", "fr85"],
)
def test_family_baud_rate_and_address(make_rig, text, flags, expected):
    assert scanned(make_rig(text).simulate(), *flags)[1:] == expected


def test_a_streaming_sensor_is_found_and_left_streaming(make_rig):
    rig = make_rig(one_sensor("oadm", line="baud: 115200")).simulate()
    rig.devices["s"].settings.stream_format, rig.devices["s"].streaming = "B", True
    assert (scanned(rig)[1:], rig.devices["s"].streaming) == ((115200, [("oadm", 0)]), True)


def test_nothing_there(make_rig):
    rig = make_rig(BUS).simulate()
    done = cli("scan", rig.folder / "line", "--family", "oadm")
    assert (done.returncode, done.stdout, "no sensor found" in done.stderr) == (1, "", True)


def test_a_whole_scan_is_planned_for_under_a_minute():
    assert sum(step.duration_s for step in plan("/dev/x")) < 50


@pytest.mark.parametrize("name", FAMILIES)
def test_no_probe_is_a_write_for_any_family_at_any_address(name):
    probes = b"".join(
        request.data for each in FAMILIES.values() for _, request in each.sweep.requests
    )
    for address in FAMILIES[name].addresses or [0]:
        device = links.simulator_for(sensor_spec(name, address=address))
        for start in range(0, len(probes), 5):
            device.hear(probes[start : start + 5], 0)
        assert device.received
        assert not device.writes
