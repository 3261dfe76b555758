"""Telegrams without a comment are printed in the manual; the others follow its field lists."""

from functools import reduce
from operator import xor

import pytest

from bridge.drivers.wenglor import telegram
from bridge.model.calibration import Calibration
from bridge.model.sample import Quality
from bridge.model.write import Write
from tests.support import links
from tests.support.specs import sensor_spec

WENGLOR = sensor_spec("wenglor")
TEACHES = {
    "teach_normal_no": "/020T0049.",
    "teach_normal_nc": "/020T0148.",
    "teach_minimal_no": "/020T024B.",
    "teach_minimal_nc": "/020T034A.",
    "teach_maximal_no": "/020T044D.",
    "teach_maximal_nc": "/020T054C.",
    "threshold_down_1": "/020T1048.",
    "threshold_up_1": "/020T1149.",
    "threshold_down_16": "/020T124A.",
    "threshold_up_16": "/020T134B.",
}
DISTANCE = ">> /000D5B.\n<< /0C0D0F320765020059.\n"
RESET = ">> /000R4D.\n<< /020ROK4B.\n"
deliveries = pytest.mark.parametrize("delivery", links.DELIVERIES)


def sealed(body):
    return f"{body}{reduce(xor, body.encode()):02X}."


def configuration(threshold="0765", delays="0000"):
    return f">> /000g78.\n<< {sealed(f'/1C0g{threshold}0000{delays}0000140100000000')}\n"


GREETING = (
    f">> /000V49.\n<< {sealed('/070V86:1900')}\n"
    f">> /000v69.\n<< {sealed('/240v' + 'A/B 1.0'.ljust(30) + '061900')}\n{configuration()}"
)
SET_THRESHOLD = f">> {sealed('/040S0100')}\n<< /010MS00.\n"
SET_DELAYS = f">> {sealed('/040A02C8')}\n<< /010MA12.\n"


def connected(delivery, spec=WENGLOR):
    driver, link = links.scripted(spec, delivery)
    link.expect(GREETING)
    driver.connect()
    return driver, link


def test_the_checksum_example():
    assert telegram.Telegram("D", "00").to_bytes() == b"/020D0059."


@deliveries
def test_driver_reads(delivery):
    driver, link = connected(delivery)
    link.expect(DISTANCE)
    (reading,) = driver.measure()
    assert reading == (Quality.GOOD, None, 3890, True, True, None, {"threshold_at_limit": False})
    expected = {"threshold": 1893, "software_version": 6, "sensor_name": "A/B 1.0", "gain": 1}
    assert expected.items() <= driver.values.items()


def test_two_pairs_make_a_distance():
    spec = sensor_spec("wenglor", calibration=Calibration(((0, 500), (4000, 100))))
    driver, link = connected("whole", spec)
    link.expect(DISTANCE)
    assert driver.measure()[0].distance_mm == pytest.approx(111)


@deliveries
@pytest.mark.parametrize("reply", ["/070MT00000765", "/070MT000765"])
@pytest.mark.parametrize("command", TEACHES)
def test_driver_teaches_and_takes_both_widths_of_the_reply(command, reply, delivery):
    driver, link = connected(delivery)
    link.expect(f">> {TEACHES[command]}\n<< {sealed(reply)}\n{configuration()}")
    driver.run(command)
    assert not link.script


@deliveries
def test_driver_uses_the_short_commands(delivery):
    driver, link = connected(delivery)
    link.expect(SET_THRESHOLD + configuration("0100"))
    driver.write({"threshold": 256})
    link.expect(configuration() + SET_DELAYS + configuration(delays="02C8") + RESET)
    driver.write({"on_delay": 11, "off_delay": 1000})
    driver.run("reset")
    assert (driver.values["on_delay"], driver.values["off_delay"]) == (10, 1000)


@deliveries
def test_simulator(delivery):
    device = links.simulator_for(WENGLOR)
    device.name = "A/B 1.0"
    device.settings["threshold"] = 0x765
    device.place(0xF32)
    links.check_simulator(
        device, GREETING + DISTANCE + SET_THRESHOLD + SET_DELAYS + RESET, delivery
    )


@deliveries
@pytest.mark.parametrize("command", TEACHES)
def test_simulator_teaches(command, delivery):
    # Mode and threshold afterwards: taught at 300, or stepped from 500.
    states = "0000FA 0000FA 010122 010122 020136 020136 0001F3 0001F5 0001E4 000204"
    state = dict(zip(TEACHES, states.split(), strict=True))[command]
    device = links.simulator_for(WENGLOR)
    device.place(300)
    links.check_simulator(
        device, f">> {TEACHES[command]}\n<< {sealed(f'/070MT00{state}')}", delivery
    )


@pytest.mark.parametrize(
    ("version", "settings", "sent"),
    [
        (1, {"norm_range": 2000}, "/140G 01F4 01 00 00 00 01 07D0 00"),
        (2, {"unit": "MM"}, "/1E0G 01F4 01 00 00 00 01 03E8 4D4D0000 00"),
        (5, {"teach_mode": 2}, "/1E0G 01F4 01 02 00 00 01 03E8 44494700 00"),
        (6, {"gain": 3}, "/1C0G 01F4 01 00 00 00 01 0014 03 00 0000 00"),
    ],
)
def test_each_layout_keeps_the_fields_that_were_changed_at_the_sensor(version, settings, sent):
    driver, device = links.simulated(WENGLOR, version=version)
    device.settings["language"] = 1
    driver.write(settings | {"normally_closed": True})
    assert list(device.writes) == [sealed(sent.replace(" ", "")).encode()]
    assert settings.items() <= driver.values.items()


def test_teach_q1_uses_the_present_mode_and_polarity():
    driver, device = links.simulated(WENGLOR)
    device.settings |= {"teach_mode": 1, "normally_closed": 1}
    driver.run("teach_q1")
    assert list(device.writes) == [b"/020T034A."]


def test_what_the_firmware_cannot_take_is_vetoed():
    driver, _ = links.simulated(WENGLOR, version=1)
    assert "has no gain" in driver.veto(Write("s", {"gain": 1}))
    assert "norm_range" in driver.veto(Write("s", {"threshold": 1001}))
    assert driver.veto(Write("s", {"threshold": 1001, "norm_range": 2000})) is None


@pytest.mark.parametrize(("gap_s", "answered"), [(0.32, True), (0.1, False), (0, False)])
def test_simulator_ignores_characters_that_come_too_fast(gap_s, answered):
    device = links.simulator_for(WENGLOR, char_gap_s=0.32)
    replies = [device.hear(bytes([byte]), at * gap_s) for at, byte in enumerate(b"/000D5B.")]
    assert any(replies) == answered
