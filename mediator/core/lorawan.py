"""Uplinks from a LoRaWAN network server. The sender is the server, and the meter is the device.

This file tells repeats, and follows the frame counter. What the payload holds is up to a subclass:
the values that the server has decoded, or TinyIPFIX messages.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.intake import Intake, Policy, Replies, Resolver
from mediator.core.link import REMEDIES, Link
from mediator.core.meter import Meter
from mediator.core.named import Value, add_readings, introduce
from mediator.core.tinyipfix.intake import TinyIpfixIntake
from mediator.model.identity import Identity, eui_address, topic_address
from mediator.model.meter_clock import MeterClock
from mediator.trouble import kinds
from mediator.wire.errors import MalformedError
from mediator.wire.lorawan import Uplink, read_chirpstack, read_things_stack

Reader = Callable[[bytes], Uplink | None]

_READERS: dict[str, Reader] = {"chirpstack": read_chirpstack, "things-stack": read_things_stack}
_PATIENCE = {"undecoded": 3, "encrypted": 3, "empty": 10}
"""So many uplinks in a row may give no reading. After a join, several hold only MAC commands."""
_FRESH = 60_000
_PORTS_OF_LORAWAN = frozenset((0, *range(200, 204), *range(224, 256)))
"""These carry MAC commands, firmware updates, clock synchronization, tests and relayed frames."""


def intake_for(server: str, fleet: Fleet, policy: Policy, resolve: Resolver) -> Intake:
    kind = TinyIpfixUplinks if policy.payload == "tinyipfix" else DecodedUplinks
    return kind(fleet, policy, resolve, _READERS[server])


class Uplinks(Intake):
    """Takes each uplink once, by whichever listener it comes."""

    knows_repeats = True
    clock: MeterClock | None = None
    """The meters are introduced with this."""

    def __init__(self, fleet: Fleet, policy: Policy, resolve: Resolver, read: Reader) -> None:
        super().__init__(fleet, policy, resolve)
        self._read = read

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        fleet = self.fleet
        for sender, message in zip(senders, datagrams, strict=True):
            server, who = self.resolve(sender)[0], None
            try:
                self.check_allowed(server)
                if uplink := self._read(message):
                    who = _identity(uplink.eui, uplink.path)
                    self._take_uplink(fleet.find(who, now), uplink, now)
                    fleet.heard_through(server)
                else:
                    self._pass_over()
            except (MalformedError, RefusedError) as error:
                self.reject(who or Identity.of(server), error.reason, error)
        fleet.close_batch(now)
        return []

    def _take_uplink(self, meter: Meter, uplink: Uplink, now: int) -> None:
        """Raises RefusedError if there is no room. The uplink is then not remembered, so that it
        can be sent again."""
        fleet, key = self.fleet, meter.identity.key
        link, session = Link.of(fleet.memos.get(key)), uplink.session[:16]
        if uplink.is_simulated:
            session = "simulated"
        step = link.take(session, uplink.counter, uplink.date or fleet.totals.date(now))
        if step is None:
            fleet.ledger.count_repeat()
            return
        fleet.admit(meter)
        if not step.is_late:
            introduce(fleet, meter, uplink.name, uplink.tags, now, self.clock, is_shared=True)
        meter.hear(now)
        before = meter.counter.state
        try:
            if uplink.is_encrypted:
                self._note_barren(meter, link, "encrypted")
            elif lack := self._add_records(meter, uplink, step.is_late, now):
                self._note_barren(meter, link, lack)
            else:
                link.barren, link.lack = 0, ""
        except MalformedError as error:  # The radio has brought it, so it leaves no gap.
            self.reject(meter.identity, error.reason, error)
        except _NoRoomError:
            return
        if not uplink.is_simulated:
            meter.counter.count_frame(before, *step)
        if uplink.signal and not step.is_late:
            link.rssi, link.snr = uplink.signal
        fleet.memos.put(key, link.memo)

    @abstractmethod
    def _add_records(self, meter: Meter, uplink: Uplink, is_late: bool, now: int) -> str | None:
        """Take and account for what an uplink holds. If that is nothing, return a key of
        `REMEDIES` instead."""

    def _arrival(self, meter: Meter, uplink: Uplink, now: int) -> int:
        """Return the gateway's own time at which the network server had the uplink.

        There is none for a date that lies ahead, or at which this machine was off. Totals need a
        meter's records in order, so it is never before that of the meter's last data.
        """
        date_of = self.fleet.totals.date
        age = date_of(now) - (uplink.date or 0)
        if not 0 < age < min(now, self.fleet.limits.held_age * 1000):
            return now
        if date_of(now - age) != uplink.date:
            return now
        return min(now, max(now - age, meter.last_data_time))

    def _note_barren(self, meter: Meter, link: Link, lack: str) -> None:
        self._pass_over()
        link.barren += 1
        if link.barren >= _PATIENCE[lack]:
            link.lack = lack
            self.fleet.report(kinds.BARREN_UPLINKS, meter.identity, count=1, hint=REMEDIES[lack])

    def _pass_over(self) -> None:
        """Account for a sound message without records, as for a template."""
        self.fleet.ledger.received += 1
        self.fleet.ledger.template += 1


class _NoRoomError(Exception):
    """Nothing of an uplink was kept for want of room, and that is accounted for."""


class DecodedUplinks(Uplinks):
    """The readings are what the network server's decoder has made of the payload."""

    clock = MeterClock()
    """The times are the server's and in UTC, so a backlog is no sign of a wrong time zone."""

    def _add_records(self, meter: Meter, uplink: Uplink, is_late: bool, now: int) -> str | None:
        values = [Value(*each) for each in uplink.measurements()]
        if not values:
            return "undecoded" if _has_own_payload(uplink) else "empty"
        fleet, arrival = self.fleet, self._arrival(meter, uplink, now)
        if arrival < now and self._must_backdate(arrival, now):
            fleet.close_batch(now)
            add_readings(fleet, meter, values, now, uplink.counter, is_late)
            fleet.close_batch(arrival)
            meter.last_data_time = arrival
        else:
            add_readings(fleet, meter, values, now, uplink.counter, is_late)
            meter.last_data_time = now
        if not is_late:
            meter.counter.value = uplink.counter
        self.fleet.ledger.received += 1
        self.fleet.ledger.forwarded += 1
        return None

    def _must_backdate(self, arrival: int, now: int) -> bool:
        """An uplink that has waited at the broker belongs to the place and tenant of its own time.
        Fresh ones share a batch, which costs far less, unless a period has only just ended."""
        at, date_of = self.fleet.directory.at, self.fleet.totals.date
        return now - arrival >= _FRESH or at(date_of(arrival)).date != at(date_of(now)).date


class TinyIpfixUplinks(Uplinks):
    """Each payload is what a UDP datagram from the device would be."""

    def __init__(self, fleet: Fleet, policy: Policy, resolve: Resolver, read: Reader) -> None:
        super().__init__(fleet, policy, resolve, read)
        of_devices = replace(policy, allow=None, by_port=False)
        self._inner = TinyIpfixIntake(fleet, of_devices, lambda address: (str(address), 0))

    def close(self) -> None:
        self._inner.close()

    def _add_records(self, meter: Meter, uplink: Uplink, is_late: bool, now: int) -> str | None:
        if not _has_own_payload(uplink):
            return "empty"
        fleet, payload, messages = self.fleet, uplink.octets(), meter.messages
        if payload in (meter.last_data, meter.last_bundle):  # A new frame is no copy of the last.
            self._inner.expect_again(meter.identity.key)
        ledger = fleet.ledger
        taken, ledger.refusal = ledger.received - ledger.dropped.total(), None
        self._inner.receive([meter.identity.key], [payload], self._arrival(meter, uplink, now))
        meter.messages, meter.last_heard = messages, now
        is_lost = ledger.refusal and ledger.received - ledger.dropped.total() <= taken
        if is_lost and kinds.lacks_room(str(ledger.refusal)):
            raise _NoRoomError
        return None


@lru_cache(maxsize=16384)
def _identity(eui: str | None, path: str) -> Identity:
    return Identity.of(eui_address(eui) if eui else topic_address(path))


def _has_own_payload(uplink: Uplink) -> bool:
    return bool(uplink.payload) and uplink.port not in _PORTS_OF_LORAWAN
