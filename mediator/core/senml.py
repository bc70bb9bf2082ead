"""SenML packs (RFC 8428), each of which is taken whole or not at all.

The meter is the sender's credential; else the base name; else the sender's address.
"""

import base64
import binascii
from collections.abc import Hashable, Iterator, Sequence
from hashlib import blake2s
from typing import NamedTuple

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.meter import Meter
from mediator.core.named import Value, data_sets_of
from mediator.model.identity import Identity, is_authenticated, senml_address
from mediator.model.rules import NO_DATE
from mediator.wire.errors import MalformedError
from mediator.wire.senml import ABSOLUTE_TIME, VALUES
from mediator.wire.senml_packs import Resolved, first_base_name, read_pack

_LONGEST_BASE = 200
_MOST_BASES = 256
"""Each may be a new meter, and all others wait while a pack is taken."""


class _Pack(NamedTuple):
    records: list[Resolved]
    digest: str | None
    """It has this if all its records are dated. The same pack again then says nothing new."""


class SenmlIntake(Intake):
    def cut(self, body: bytes) -> Sequence[_Pack]:
        records = read_pack(body)
        if any(len(each.base) > _LONGEST_BASE for each in records):
            raise MalformedError(
                "invalid_senml", f"a base name has over {_LONGEST_BASE} characters"
            )
        if len({each.base for each in records}) > _MOST_BASES:
            raise MalformedError("too_large", f"a pack may have {_MOST_BASES} base names")
        is_dated = all(each.record["t"] >= ABSOLUTE_TIME for each in records)
        return [_Pack(records, blake2s(body, digest_size=8).hexdigest() if is_dated else None)]

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        for sender, datagram in zip(senders, datagrams, strict=True):
            address, _ = self.resolve(sender)
            try:
                self.check_allowed(address)
                (pack,) = self.cut(datagram)
            except RefusedError as error:
                self.reject(Identity.of(address), error.reason, error)
            except MalformedError as error:
                self.reject(self.blame(Identity.of(address), datagram), error.reason, error)
            else:
                self.take(sender, pack, now)
        self.fleet.close_batch(now)
        return []

    def blame(self, sender: Identity, body: bytes) -> Identity:
        """The fault is that of the meter that the pack names, if that is known to be a meter."""
        if sender.is_authenticated or not (base := first_base_name(body)):
            return sender
        named = Identity.of(senml_address(base))
        is_meter = self.fleet.is_known(named) or self.fleet.directory.rule(named).is_for_one
        return named if is_meter else sender

    def take(self, sender: Hashable, piece: _Pack, now: int) -> None:
        fleet, (address, port) = self.fleet, self.resolve(sender)
        own, by_meter = self.identify(address, port), dict[Identity, list[Resolved]]()
        for each in piece.records:
            is_device = _names_a_device(each.base) and not is_authenticated(address)
            who = Identity.of(senml_address(each.base)) if is_device else own
            by_meter.setdefault(who, []).append(each)
        if (
            piece.digest
            and by_meter
            and all(fleet.memos.get(e.key) == piece.digest for e in by_meter)
        ):
            for who in by_meter:  # A device that is polled has answered, though with nothing new.
                fleet.find(who, now).hear(now)
            fleet.ledger.count_repeat()
            return
        made, today = [], fleet.totals.date(now)
        try:
            for who, records in by_meter.items():
                meter = fleet.find(who, now)
                values = [
                    v for each in records for v in _values(self._name(meter, each), each, today)
                ]
                made += data_sets_of(fleet, meter, values, now, meter.messages, False)
                meter.hear(now)
        except RefusedError as error:
            self.reject(who if fleet.is_known(who) else own, error.reason, error)
            return
        for who in by_meter if piece.digest else ():
            fleet.memos.put(who.key, piece.digest)
        if made:
            fleet.heard_through(own.address)
        fleet.data_sets += made
        fleet.ledger.received += 1
        fleet.ledger.forwarded += 1

    def _name(self, meter: Meter, each: Resolved) -> str:
        """A base name that stands for the meter is no part of a reading's name. For a meter that is
        known by its credential, that is the first that it has sent. It may speak of other devices too."""
        name = each.base + each.name
        if _names_a_device(each.base):
            if meter.identity.is_authenticated and meter.info is None:
                meter.info = senml_address(each.base)
            if not meter.identity.is_authenticated or meter.info == senml_address(each.base):
                name = each.name.lstrip(":/")
        return name or each.record.get("u") or "value"


def _names_a_device(base: str) -> bool:
    """LwM2M's base names are paths, which every device has alike."""
    return bool(base.strip(":/")) and not base.startswith("/")


def _values(name: str, each: Resolved, today: int) -> Iterator[Value]:
    """A time that is relative to now needs a clock that is set. Without one, the arrival must do."""
    record, unit = each.record, each.record.get("u")
    date: int | None = round(min(record["t"], 2**50) * 1000)
    if record["t"] < ABSOLUTE_TIME:
        date = max(0, today + date) if date and today >= NO_DATE else None
    for label in VALUES:
        if label in record:
            value = _octets(record[label]) if label == "vd" else record[label]
            yield Value(name, value, unit if label == "v" else None, date)
    if "s" in record:
        yield Value(f"{name}.sum", record["s"], None, date)


def _octets(text: str) -> bytes | str:
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    except (binascii.Error, ValueError):
        return text
