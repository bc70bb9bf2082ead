import json

from hypothesis import given
from hypothesis import strategies as st

from mediator.model import identity
from mediator.model.directory import Directory
from mediator.model.identity import Identity, credential_address, mote_id
from mediator.model.matching import parse_match
from mediator.model.rules import Rule
from mediator.model.selection import Selection
from tests.support.core import Core
from tests.support.messages import data, template

ADDRESSES = st.one_of(
    st.ip_addresses().map(str),
    st.just("fe80::1%eth0.5"),
    st.binary(min_size=1).map(credential_address),
    st.sampled_from(["/dev/ttyUSB0", "/dev/serial/by-id/usb-Board_#1-if00-port0"]),
)
SOURCES = st.none() | st.just("1/2/3") | st.binary(min_size=1, max_size=4).map(mote_id)


@given(ADDRESSES, st.none() | st.integers(1, 65535), SOURCES)
def test_a_meter_keeps_its_parts_through_its_key(address, port, source):
    meter = Identity.of(address, port, source)
    assert Identity.parse(str(meter)) == meter
    assert (meter.address, meter.source) == (address, source)
    assert meter.port == (None if address.startswith(("/", "id:")) else port)
    assert meter.sender == (Identity.of(address, port) if meter.is_mote else None)


def test_a_new_kind_of_meter_is_one_row(monkeypatch):
    kinds = (*identity.NAMED_KINDS, identity.NamedKind("imei:", lambda text: text.lower()))
    monkeypatch.setattr(identity, "NAMED_KINDS", kinds)
    monkeypatch.setattr(identity, "_STARTS", tuple(kind.start for kind in kinds))
    core = Core([Rule(parse_match("IMEI:0A"), name="pump")], by_port=True)
    core.send(template(), data(1), address="imei:0a").send(b"junk", address="imei:0b")
    line = json.loads(*core.encode("json"))
    assert (line["meter"], line["address"], len(core.encode("ipfix"))) == ("pump", "imei:0a", 2)
    assert Selection(["IMEI:0A"]).includes(Directory(), core.meter("imei:0a").identity)
    assert (core.ledger.dropped.total(), core.losses) == (1, {})  # It is a stranger's junk.


@given(st.lists(st.builds(Identity.of, ADDRESSES, st.none() | st.just(5), SOURCES), min_size=1))
def test_keys_that_are_read_together_give_the_same_meters(meters):
    for _ in range(2):  # The second time they are remembered.
        assert identity.parse_lines("\n".join(map(str, meters))) == meters
