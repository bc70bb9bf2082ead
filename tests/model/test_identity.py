from hypothesis import given
from hypothesis import strategies as st

from mediator.model.identity import Identity, credential_address, mote_id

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
