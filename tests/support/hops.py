"""Two gateways' cores with a TinyIPFIX output between them, and no sockets."""

from mediator.outputs.context import Context, Gateway
from mediator.outputs.formats.tinyipfix import TinyIpfixEncoder
from mediator.outputs.parcel import Parcel
from mediator.status.meter_table import MeterTable
from tests.support.core import Core


class Present:
    def __init__(self, core):
        self._fleet = core.fleet

    radio, known = MeterTable.radio, MeterTable.known


class Hop:
    """Each meter that has a session of its own comes from an address of its own."""

    def __init__(self, near=None, far=None, datagram=None, **keys):
        self.near, self.far = near or Core(), far or Core()
        self.keys, self.datagram = TinyIpfixEncoder.Keys(**keys), datagram
        gateway = Gateway(None, None, present=Present(self.near))
        self.context = Context(self.near.fleet.directory, gateway=gateway)
        TinyIpfixEncoder.output_starts(self.context)
        self.done, self.port = len(self.near.entries), 1
        self.sessions, self.addresses, self.packets = {}, {}, []

    def reconnect(self):
        self.sessions.clear()
        self.port += 1
        return self

    def send(self, *datagrams, **options):
        """Pass each on as soon as it has arrived."""
        for each in datagrams:
            self.near.send(each, **options)
            self.flush()
        return self

    def flush(self):
        """Pass on all that waits."""
        entries, self.done = self.near.entries[self.done :], len(self.near.entries)
        groups = {None: entries}
        if TinyIpfixEncoder.meter_sessions(self.keys):
            groups = {}
            for entry in entries:
                for meter in dict.fromkeys(each.meter for each in entry.data_sets):
                    own = [pair for pair in entry.numbered() if pair[1].meter == meter]
                    groups.setdefault(meter, []).append(entry.only(own))
        for meter, own in groups.items():
            if meter not in self.sessions:
                self.sessions[meter] = TinyIpfixEncoder(self.keys, self.context, self.datagram)
            self.parcel = parcel = Parcel(own)
            for entry in own:
                self.sessions[meter].encode(entry, parcel, 0, self.near.now / 1000)
            address = self.addresses.setdefault(meter, f"10.0.0.{len(self.addresses) + 1}")
            self.far.now = self.near.now
            self.far.send(*parcel.packets, address=address, port=self.port, after=0)
            self.packets += parcel.packets
        return self
