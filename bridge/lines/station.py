"""One sensor on its line: when it is next due, and whether it counts as online."""

import logging
import math
from collections.abc import Callable

from bridge.core.audit import Audit
from bridge.core.entry import Entry
from bridge.drivers import family_of
from bridge.drivers.conversation import NoAnswer, Refused
from bridge.drivers.driver import WriteFailed
from bridge.lines.port import PortLost
from bridge.lines.timing import poll_s, spread
from bridge.lines.wire import Interrupted, Wire
from bridge.model import clock
from bridge.model.diagnostics import FlashBudget
from bridge.model.sample import Quality, Values
from bridge.model.spec import SensorSpec
from bridge.model.write import Result, Ticket, Write

log = logging.getLogger(__name__)

FAILED_POLLS_TO_OFFLINE = 3
RETRY_S = 0.1  # after a failed poll, however long the interval
FIRST_BACK_OFF_S, LONGEST_BACK_OFF_S = 0.25, 4.0
_SETUP_TRIES = 3
_EARLY_S = 1e-6  # against rounding, for a poll right on its grid point
_REFRESH_IN_POLLS = 12  # so that a slow sensor spends little of its time on settings


class Station:
    def __init__(self, spec: SensorSpec, entry: Entry, wire: Wire, audit: Audit) -> None:
        self.spec = spec
        self.entry = entry
        self.driver = family_of(spec.model).driver(
            spec, wire, entry.counters, FlashBudget(spec.flash_budget)
        )
        self.poll_s = poll_s(spec, wire.spec)
        self.slack_s = 1.0  # set by the line, which knows the neighbours
        self.phase = 0.0  # where its polls lie within the interval, from 0 to 1
        self.due = self.turn_at = clock.monotonic()
        self.failures = 0
        self.connected = False
        self._audit = audit
        self._interval_s = 0.0 if spec.stream else spec.interval_s
        self._refresh_s = max(self.driver.REFRESH_S, _REFRESH_IN_POLLS * self.poll_s)
        if spec.interval_s == 0 and self.poll_s < RETRY_S:
            self._refresh_s *= 2  # on a line without a pause, each refresh displaces polls
        self._refresh_at = 0.0
        self._back_off_s = FIRST_BACK_OFF_S
        self._missed = False
        self._was_online = False
        self._reported: str | None = None
        self._setup_tries = 0
        self._declared: dict[str, bool] = {}  # the `settings:` that the sensor last agreed with

    @property
    def offline(self) -> bool:
        return self.failures >= FAILED_POLLS_TO_OFFLINE

    def take_turn(self) -> bool:
        """Poll once, or read the settings if that is due. False if the sensor did not answer."""
        now = self.turn_at = clock.monotonic()
        driver = self.driver
        refreshing = driver.wants_refresh or now >= self._refresh_at
        if refreshing and self.connected and not self._missed:
            self._missed = not self._attempt(self._refresh)
            return not self._missed
        if self._attempt(self._poll):
            self._schedule_next_poll(now)
            return True
        self._count_failure()
        return False

    def _attempt(self, step: Callable[[], None]) -> bool:
        try:
            step()
        except (NoAnswer, Refused):
            return False
        except (PortLost, Interrupted):
            raise
        except Exception as error:
            if self._reported != repr(error):  # once, not for each poll
                self._reported = repr(error)
                log.exception("%s: the driver failed; please report this", self.spec.name)
            return False
        return True

    def _refresh(self) -> None:
        self.driver.wants_refresh = False
        self._refresh_at = clock.monotonic() + self._refresh_s
        self.driver.refresh()
        self._keep_set_up()

    def _poll(self) -> None:
        driver, entry = self.driver, self.entry
        if not self.connected:
            driver.connect()
            self.connected = True
            # Sensors that connect together must not all be due for their settings together.
            self._refresh_at = clock.monotonic() + self._refresh_s * (1 - spread(self.spec.slot))
            self._setup_tries = _SETUP_TRIES
            self._declared = dict.fromkeys(self.spec.settings, True)
            self._keep_set_up()
        elif self._missed:
            driver.recover()
            self._keep_set_up()
        readings = driver.measure()
        self._missed = False
        if not readings:  # a stream between two records
            return
        came_online = not entry.sample.online
        entry.counters.polls += len(readings)
        entry.set_values(driver.values)
        entry.publish(readings, self._interval_s + self.slack_s)
        self.failures = 0
        if came_online:
            entry.counters.reconnects += self._was_online
            self._was_online, self._reported, self._back_off_s = True, None, FIRST_BACK_OFF_S
            log.info("%s: online", self.spec.name)
            self._report_move()

    def _schedule_next_poll(self, now: float) -> None:
        if self._interval_s == 0:
            self.due = clock.monotonic()
            return
        # The next point of a fixed grid: it does not drift, and missed polls are not made up for.
        passed = math.floor((now + _EARLY_S) / self._interval_s - self.phase)
        self.due = (passed + 1 + self.phase) * self._interval_s

    def _count_failure(self) -> None:
        self.entry.counters.polls += 1
        self.failures += 1
        self._missed = True
        if not self.offline:
            self.due = clock.monotonic() + min(self._interval_s, RETRY_S)
            return
        self.connected = False
        self.due = clock.monotonic() + self._back_off_s
        self._back_off_s = min(2 * self._back_off_s, LONGEST_BACK_OFF_S)
        if self.entry.sample.reading.quality is not Quality.OFFLINE:
            self.entry.mark(Quality.OFFLINE)
            log.warning(
                "%s: offline, no valid reply. Check its power, wiring, address and baud rate",
                self.spec.name,
            )

    def lose_port(self) -> None:
        self.connected = False
        self.failures, self.due, self._back_off_s = 0, 0.0, FIRST_BACK_OFF_S
        self.entry.mark(Quality.PORT_LOST)

    def _keep_set_up(self) -> None:
        """Apply `settings:` after a connect, and again when the sensor has lost them, which is
        all that shows of a short power cycle. Those that a client has changed since are left."""
        driver = self.driver
        wanted = {name: value for name, value in self.spec.settings.items() if self._declared[name]}
        if not driver.differing(wanted):
            self._setup_tries = _SETUP_TRIES
        elif self._setup_tries:
            self._setup_tries -= 1
            ticket = Ticket(Write(self.spec.name, wanted))
            result = self._perform(ticket)
            if result is not Result.DONE:
                self._setup_tries *= result is Result.NO_ANSWER  # only that may go better later
            self._audit.record_ticket("configuration", self.entry, ticket, result)
        self.entry.set_values(driver.values)

    def execute(self, ticket: Ticket) -> Result:
        """Run a client's write."""
        place, before = self.driver.place, self.driver.values
        result = self._perform(ticket)
        # A command may have changed any setting. If its reply was lost, we cannot tell which.
        unsure = ticket.write.command is not None and result is Result.NO_ANSWER
        differing = self.driver.differing(self.spec.settings)
        for name in self._declared:
            if name in ticket.write.settings or unsure:
                self._declared[name] = name not in differing and result is Result.DONE
            elif self._changed_by_write(name, before, ticket):
                self._declared[name] = False
        self.entry.set_values(self.driver.values)
        if self.driver.place != place:
            self._report_move()
        if ticket.changed and result is Result.DONE and self.poll_s < RETRY_S:
            # So that a client that reads right after "done" sees the effect, such as a held value.
            self._missed = not self._attempt(self._poll)
        return result

    def _changed_by_write(self, name: str, before: Values, ticket: Ticket) -> bool:
        held = before if ticket.write.command else ticket.before
        return held.get(name) != self.driver.values.get(name)

    def _perform(self, ticket: Ticket) -> Result:
        driver, write = self.driver, ticket.write
        self.entry.keep_fresh(driver.LONGEST_WRITE_POLLS * self.poll_s + self.slack_s)
        driver.before = driver.values
        result = Result.NO_ANSWER

        def step() -> None:
            nonlocal result
            try:
                if reason := driver.veto(write):
                    raise Refused(reason)
                driver.stop_stream()
                if write.command is None:
                    driver.write(write.settings)
                else:
                    driver.run(write.command)
                result = Result.DONE
            except Refused:
                result = Result.REFUSED
            except WriteFailed as failure:
                result = failure.result

        self._attempt(step)
        ticket.before = driver.before
        ticket.changes = list(driver.differing(write.settings, driver.before))
        if result in (Result.NO_ANSWER, Result.REFUSED):
            # Part of it may have happened: show what the sensor holds now.
            reread = driver.connect if driver.may_have_moved else driver.refresh
            self._missed = not self._attempt(reread)
        return result

    def _report_move(self) -> None:
        address, baud = self.driver.place
        edits = [f"`address: {address}` for the sensor"] if address != self.spec.address else []
        if baud != self.driver.link.spec.baud:
            edits.append(f"`baud: {baud}` for its line")
        if edits:
            log.warning(
                "%s has moved. Run `save` if it has that command, and set %s in the configuration",
                self.spec.name,
                " and ".join(edits),
            )
