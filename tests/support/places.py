"""A gateway without sockets or disk, which reads real configurations and can be restarted."""

import json
import struct
from dataclasses import replace
from datetime import UTC, datetime

from mediator.config.load import load
from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.protocols import PROTOCOLS
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.formats import FORMATS
from mediator.outputs.parcel import Parcel
from mediator.store import rows
from mediator.trouble.notebook import Notebook
from tests.support.messages import data, template

START = 1_800_000_000_000
ENERGY = {"id": 1, "name": "energy", "type": "unsigned32", "unit": "kWh", "total": "total"}


def date(milliseconds):
    return f"{datetime.fromtimestamp(milliseconds // 1000, UTC):%Y-%m-%d %H:%M:%S}"


def device(number, name=None, **keys):
    """An item of `meters`. Its `since` and `until` are given in milliseconds."""
    period = {key: date(keys[key]) for key in ("since", "until") if key in keys}
    named = {"name": name} if name else {}
    return {"match": f"10.0.0.{number}", "profile": "heat"} | named | keys | period


class Site:
    def __init__(self, folder, *meters, more=(), **element):
        self.now, self._path, self._rows = START, folder / "site.yaml", []
        self._profile = {"enterprise": 32473, "elements": [ENERGY | element, *more]}
        self._states, self._notes, self._sequences, self.meters = {}, {}, {}, meters
        self.log, self.unset = Notebook(), range(0)
        """At the times in `unset` the clock was not set."""
        self.step = 0
        """The clock has been set ahead by so much."""
        self._start()

    def _date(self, time):
        return time - self.unset.start if time in self.unset else time + self.step

    def _start(self):
        self.fleet = Fleet(self._states.values(), (), self.log, self._notes, self._date)
        self._intake = PROTOCOLS["tinyipfix"].intake(self.fleet, Policy(), lambda sender: sender)
        self.configure(*self.meters, sent_until=0)

    def configure(self, *meters, sent_until=None, **element):
        """By default all that has come has been sent."""
        self._profile["elements"][0] |= element
        config = {
            "listeners": [{"url": "udp://[::]"}],
            "outputs": [{"name": "a", "url": "stdout:"}],
        }
        self._path.write_text(
            json.dumps(config | {"profiles": {"heat": self._profile}, "meters": meters})
        )
        self.meters = meters
        sent_until = self.now + 1 if sent_until is None else sent_until
        load(self._path).configure_fleet(self.fleet, sent_until)
        self._store()
        return self

    def restart(self, *, is_clean=True):
        if is_clean:
            self._notes |= self.fleet.totals.everything()
            self._states = self.fleet.everything().meters
        self._start()
        if not is_clean:
            for meter in self.fleet.meters.values():
                meter.counter.doubt()
        return self

    def _store(self):
        changes = self.fleet.take_changes(self.now)
        self._states = {k: v for k, v in (self._states | changes.meters).items() if v}
        self._notes = {k: v for k, v in (self._notes | changes.notes).items() if v}
        for time, data_sets, _ in changes.batches:
            first = self._rows[-1].until if self._rows else 0
            self._rows.append(rows.pack_entry(first, time, 7, data_sets))

    def receive(self, number, *messages):
        for message in messages:
            self._intake.receive([(f"10.0.0.{number}", 1)], [message], self.now)
            self._store()
        return self

    def message(self, number, *values, code="I"):
        """Make a device's next message, with a record for each value."""
        if number not in self._sequences:
            self.receive(number, template([(32473, 1, struct.calcsize(code))]))
        sequence = self._sequences[number] = self._sequences.get(number, 0) + 1
        return data(sequence, struct.pack(f"!{len(values)}{code}", *values))

    def send(self, number, *values, every=300_000, code="I"):
        """Send a message for each value, each after a wait."""
        for value in values:
            self.now += every
            self.receive(number, self.message(number, value, code=code))
        return self

    def encode(self, name="json", **keys):
        """Return all the journal's records, as an output would send them now."""
        entries: list[Entry] = [rows.unpack_entries(row)[0] for row in self._rows]
        entries = [replace(each, time=self._date(each.time)) for each in entries]
        encoder = FORMATS[name](FORMATS[name].Keys(**keys), Context(self.fleet.directory))
        parcel = Parcel(entries)
        for entry in entries:
            encoder.encode(entry, parcel, 0, 0)
        return parcel.packets

    def lines(self):
        return list(map(json.loads, self.encode()))

    def totals(self, name="flat", reading="total"):
        own = (each["readings"] for each in self.lines() if each["meter"] == name)
        return [each[reading]["value"] if reading in each else None for each in own]
