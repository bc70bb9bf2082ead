"""Gateways and their head end without sockets, but with the bodies, rows and notes between them."""

import json

import yaml

from mediator.config.load import load
from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.protocols import PROTOCOLS
from mediator.daemon.dating import dated
from mediator.model.identity import credential_address
from mediator.model.state import DATED, Entry
from mediator.outputs.context import Context
from mediator.outputs.formats import FORMATS
from mediator.outputs.formats.ipfix_bodies import BodyEncoder
from mediator.outputs.parcel import Parcel
from mediator.store import rows
from mediator.trouble.notebook import Notebook
from tests.support.core import START, Core

RELAYED = {"url": "http://127.0.0.1:8080", "protocol": "ipfix", "relayed": True}


def configured(folder, listener, **config):
    ends = {"listeners": [listener], "outputs": [{"name": "a", "url": "tcp://127.0.0.1"}]}
    (folder / "c.yaml").write_text(yaml.safe_dump(ends | config))
    return load(folder / "c.yaml")


def as_json(entries, directory):
    encoder, parcel = FORMATS["json"](FORMATS["json"].Keys(), Context(directory)), Parcel(entries)
    for entry in entries:
        encoder.encode(entry, parcel, 0, 0)
    return list(map(json.loads, parcel.packets))


class Gateway(Core):
    def __init__(self, folder, store="one", run=7, protocol="tinyipfix", **config):
        super().__init__(protocol=protocol)
        self.folder, self.store, self.run = folder, store, run
        self.configure(**config)

    def configure(self, **config):
        configured(self.folder, {"url": "udp://"}, **config).configure_fleet(self.fleet, self.now)

    def stretch(self, start=0, end=None):
        """Return the entries between two positions."""
        end = self.entries[-1].end if end is None else end
        entries = [each for each in self.entries if each.end > start and each.first < end]
        own = (Entry(e.first, e.end, e.time, self.run, e.data_sets) for e in entries)
        return [each.between(max(start, each.first), min(end, each.end)) for each in own]

    def body(self, start=0, end=None, wanted=lambda *_: True, resend="", **keys):
        context = Context(self.fleet.directory, is_resending=bool(resend), resend=resend)
        context.gateway = context.gateway._replace(store=self.store)
        encoder, parcel = BodyEncoder(BodyEncoder.Keys(**keys), context), Parcel([])
        for entry in self.stretch(start, end):
            encoder.encode(entry.filtered(wanted), parcel, START / 1000, 0)
        return encoder.body(parcel.packets)

    @property
    def lines(self):
        return as_json(self.stretch(), self.fleet.directory)


class HeadEnd:
    def __init__(self, folder, **config):
        self.folder, self.config, self.now = folder, config, START + 10**7
        self.notebook, self.notes, self.meters, self.rows = Notebook(), {}, {}, []
        self.restart()

    def restart(self):
        notes = {key: text for key, text in self.notes.items() if text is not None}
        stored = (rows.meter_state(rows.meter_row(each)) for each in self.meters.values())
        self.fleet = Fleet(stored, (), self.notebook, notes, lambda time: time % DATED)
        configured(self.folder, RELAYED, **self.config).configure_fleet(self.fleet)
        self.intake = PROTOCOLS["ipfix"].intake(self.fleet, Policy(is_relayed=True), lambda s: s)

    def post(self, body, site="north"):
        """Return how many records were new, or else why the body was refused."""
        ledger, first = self.fleet.ledger, self.head
        ledger.refusal = None
        for piece in self.intake.cut(body):
            self.intake.take((credential_address(site), 0), piece, self.now)
            changes = self.fleet.take_changes(self.now)
            self.notes |= changes.notes
            self.meters |= changes.meters
            if batches := changes.batches:
                self.rows.append(
                    rows.pack_relayed(self.head, self.now, batches[0].origin[0], batches)
                )
            if ledger.refusal:
                return ledger.refusal
        return self.head - first

    @property
    def head(self):
        return self.rows[-1].until if self.rows else 0

    @property
    def entries(self):
        return [dated(each) for row in self.rows for each in rows.unpack_entries(row)]

    @property
    def lines(self):
        return as_json(self.entries, self.fleet.directory)

    def values(self, reading):
        return [each["readings"][reading]["value"] for each in self.lines]

    @property
    def numbers(self):
        sets = (each for entry in self.entries for each in entry.data_sets)
        return [int.from_bytes(record) for each in sets for record in each.split()]
