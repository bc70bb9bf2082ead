"""The mediator's core and formats, driven with bytes and a time."""

from collections import namedtuple

from mediator.config.profiles import built_in_profiles
from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.limits import Limits
from mediator.core.protocols import PROTOCOLS
from mediator.model.directory import Directory
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.formats import FORMATS
from mediator.outputs.parcel import Parcel
from mediator.trouble.notebook import Notebook
from tests.support.meters import who

START = 1_800_000_000_000
Loss = namedtuple("Loss", "messages meter")


class Core:
    def __init__(
        self, rules=(), limits=None, protocol="tinyipfix", domains=(1, 2**32 - 1), **policy
    ):
        self.notebook = Notebook()
        self.fleet = Fleet(outlet=self.notebook)
        self.fleet.configure(
            Directory(rules, built_in=built_in_profiles().values()),
            Limits(**(limits or {})),
            domains,
        )
        self.intake = PROTOCOLS[protocol].intake(
            self.fleet, Policy(**policy), lambda sender: sender
        )
        self.ledger, self.now, self.entries, self.replies = self.fleet.ledger, START, [], []

    def send(self, *datagrams, address="10.0.0.1", port=1, after=10):
        for datagram in datagrams:
            self.now += after
            self.notebook.time = self.now / 1000
            self.replies += self.intake.receive([(address, port)], [datagram], self.now)
            self.collect()
        return self

    def collect(self):
        for time, items, _ in self.fleet.take_changes().batches:
            first = self.entries[-1].end if self.entries else 0
            self.entries.append(
                Entry(first, first + sum(one.record_count for one in items), time, 7, items)
            )
        ledger = self.ledger
        parts = ledger.forwarded + ledger.template + ledger.duplicate + ledger.dropped.total()
        assert ledger.received == parts + len(self.fleet.held)

    @property
    def data_sets(self):
        return [each for entry in self.entries for each in entry.data_sets]

    @property
    def losses(self):
        """By reason, the count and the latest meter of what would degrade health."""
        return {
            subject.split()[-1]: Loss(count, self.notebook.causes[subject].split()[1][:-1])
            for subject, count in self.notebook.problems.items()
        }

    @property
    def records(self):
        return [record for each in self.data_sets for record in each.layout.split(each.records)]

    @property
    def numbers(self):
        return [int.from_bytes(record) for record in self.records]

    def meter(self, key="10.0.0.1"):
        return self.fleet.meters[who(key)]

    def session(self, name="ipfix", lossy=False, standalone=False, **options):
        encoder, context = FORMATS[name], Context(self.fleet.directory)
        return encoder(encoder.Keys(**options), context, 464 if lossy else None, standalone)

    def encode(self, name="ipfix", session=None, **options):
        session, parcel = session or self.session(name, **options), Parcel(self.entries)
        for entry in self.entries:
            session.encode(entry, parcel, START / 1000, 0)
        return parcel.packets
