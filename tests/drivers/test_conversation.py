"""A reply answers only its own request. The ft80 family is the hard case: none names its command."""

import pytest

from bridge.drivers import FAMILIES
from bridge.drivers.conversation import NoAnswer
from bridge.drivers.ft80.driver import request
from bridge.model.point import Group
from tests.support import links
from tests.support.specs import port_spec, sensor_spec

A, I, SETTINGS = ">> 81 04 41 44\n", ">> 81 04 49 4C\n", ">> 81 04 3F 3A\n"  # noqa: E741
OLD, NEW = "<< 81 06 59 40 00 1E\n", "<< 81 06 59 40 01 1F\n"
SETUP = "<< 81 15 59 20 01 30 30 37 01 00 00 3F 3F 00 00 00 00 00 3F 3F 3F 65\n"
DONE = "<< 81 04 59 5C\n"


@pytest.fixture
def ask():
    driver, link = links.scripted(sensor_spec("ft80"))

    def ask(letter, script):
        link.expect(script)
        try:
            return driver.talk.ask(request(1, letter)).parameters
        except NoAnswer:
            return None
        finally:
            assert not link.script

    return ask


def test_a_late_reply_passes_before_the_fence(ask):
    assert ask("A", A) is None
    assert ask("A", SETTINGS + OLD + SETUP + A + NEW) == b"\x40\x01"


def test_a_late_acknowledgement_does_not_acknowledge_the_next_write(ask):
    assert ask("T", ">> 81 04 54 51") is None
    assert ask("S", SETTINGS + DONE + SETUP + ">> 81 04 53 56") is None


def test_a_late_fence_is_fenced_off_too(ask):
    assert ask("A", A) is None
    assert ask("A", SETTINGS) is None
    assert ask("A", SETTINGS + OLD + SETUP + A + SETUP + NEW) == b"\x40\x01"


def test_a_late_refusal_does_not_refuse_the_fence(ask):
    assert ask("A", A) is None
    assert ask("A", SETTINGS + "<< 81 04 4E 4B\n" + SETUP + A + NEW) == b"\x40\x01"


def test_a_repeated_reply_does_not_answer_another_question(ask):
    assert ask("A", A + OLD) == b"\x40\x00"
    assert ask("I", I + OLD + SETTINGS + NEW + SETUP) == b"\x40\x01"


def test_two_questions_may_have_the_same_answer(ask):
    assert ask("A", A + OLD) == ask("I", I + OLD + SETTINGS + SETUP) == b"\x40\x00"


def test_another_sensors_reply_is_passed_over(ask):
    assert ask("A", A + "<< 82 06 59 40 00 1D\n" + NEW) == b"\x40\x01"


@pytest.mark.parametrize("name", FAMILIES)
def test_an_echo_alone_never_answers_any_request(name):
    spec = sensor_spec(name, flash_budget=100)
    driver, _ = links.simulated(spec, target=lambda _: 400)
    asked, exchange = [], type(driver.talk).exchange
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            type(driver.talk),
            "exchange",
            lambda t, r, *p, **k: asked.append(r) or exchange(t, r, *p, **k),
        )
        driver.measure()
        for command in driver.COMMANDS:
            if command.name not in ("hold", "laser_on", "laser_off") or name != "ft80":
                driver.run(command.name)
        for point in driver.points(spec):
            if point.group is Group.SETTINGS and point.name not in ("unit", "norm_range"):
                driver.write({point.name: max(point.choices or point.range or [True])})
    assert len({each.data for each in asked}) >= 8
    link = links.Link(port_spec(spec))
    link.send = link.arriving.append
    for each in asked:
        with pytest.raises(NoAnswer):
            links.driver_on(link, spec).talk.exchange(each)
