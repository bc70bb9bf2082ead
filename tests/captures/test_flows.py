"""Captures of IP: every record comes once, or what was left out is named."""

import json
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.captures.files import Window
from mediator.captures.flows import Flows
from mediator.captures.traffic import Choices, Datagram
from tests.support.captures import fragments, ip_packet, numbers, pcap
from tests.support.messages import bulk, data, dtpdia, hexadecimal, template
from tests.support.tools import SHARED, output_of


def mote(address, port, *counts):
    return [
        ip_packet(address, port, m) for m in (data(counts[0]), template(), *map(data, counts[1:]))
    ]


SEVERAL_PORTS = mote("fd00::1", 4739, 1, 2) + mote("fd00::2", 40001, 3, 4) + mote("::3", 999, 5, 6)


def test_every_port_is_read_with_or_without_a_configuration(decode, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "listeners: [{url: 'udp://[::]:4739'}]\noutputs: [{name: o, url: 'tcp://127.0.0.1'}]"
    )
    for flags in ((), ("--config", str(tmp_path / "c.yaml"))):
        status, lines, errors = decode(pcap(SEVERAL_PORTS), *flags)
        assert (status, numbers(lines)) == (0, [1, 2, 3, 4, 5, 6])
        assert "no listener has (999, 40001)" in errors if flags else not errors
    for path in SHARED.glob("captures/contiki-tunslip.pcap"):
        status, lines, _ = decode(path.read_bytes())
        assert (status, len(lines)) == (0, 31)


def test_what_a_chosen_port_leaves_out_is_named(decode):
    packets = [*SEVERAL_PORTS, ip_packet("::4", 53, b"who?")]
    status, lines, errors = decode(pcap(packets), "--port", "40001")
    assert (status, numbers(lines)) == (0, [3, 4])
    assert "though like a meter's: UDP to port 4739 (3), UDP to port 999 (3)" in errors
    assert "1 packet: left out by --port: UDP to port 53 (1)" in errors


def test_other_services_cost_one_line_and_a_meters_broken_message_is_an_error(decode):
    noise = random.Random(1).randbytes
    packets = [ip_packet("::9", 51820, noise(40 + n % 200)) for n in range(3000)]
    packets += [ip_packet("::8", 30000 + n, data(n), from_port=53) for n in range(50)]
    packets += [
        ip_packet("::7", 80, b"GET / HTTP/1.1\r\n" * 9, tcp=(144 * n, 16)) for n in range(9)
    ]
    status, lines, errors = decode(pcap(packets + SEVERAL_PORTS))
    assert (status, len(lines), errors.count("\n")) == (0, 6, 1)
    assert "UDP to port 51820 (3000), UDP from port 53 (50), TCP to port 80 (9)" in errors
    status, _, errors = decode(pcap([*SEVERAL_PORTS, ip_packet("fd00::2", 40001, data(5)[:-1])]))
    assert (status, "packet 10: message dropped (wrong_length)" in errors) == (1, True)


def with_protocol(packet, protocol, payload):
    return packet[:4] + struct.pack("!HB", len(payload), protocol) + packet[7:40] + payload


def test_quotes_are_not_read_and_other_carriers_are_named(decode):
    packets = mote("fd00::1", 4739, 1, 2)
    packets.append(with_protocol(packets[0], 58, b"\1" + bytes(7) + packets[0]))
    packets.append(with_protocol(packets[0], 132, bytes(12) + data(3)))
    packets.append(with_protocol(packets[0], 41, ip_packet("fd00::1", 4739, data(4))))
    status, lines, errors = decode(pcap(packets))
    assert (status, numbers(lines)) == (0, [1, 2, 4])
    assert "packet 4: not read: ICMP errors" in errors and "packet 5: left out: SCTP" in errors
    status, _, errors = decode(pcap(packets, link_type=105))
    assert (status, "packets 1, 2, 3 and 3 more: left out: link type 105" in errors) == (1, True)


@pytest.mark.parametrize("copy", ["hop", "interface", "collector"])
def test_a_packet_seen_twice_is_read_once_and_one_sent_twice_is_not(decode, copy):
    """The meter's Sequence Number never moves, so the core could not tell."""

    def seen(message):
        packet = ip_packet("fd00::1", 9995, message)
        first = bytearray(b"\x86\xdd" + bytes(18) + packet)
        second = first.copy()
        second[{"hop": 27, "interface": 7, "collector": 59}[copy]] ^= 2
        return bytes(first), bytes(second)

    t, a, b = map(seen, (template(), data(1), data(1, b"\0\0\0\2")))
    status, lines, errors = decode(
        pcap([*t, a[0], b[0], a[1], b[1], *a], 276, step=9, framing=None)
    )
    assert (status, numbers(lines)) == (0, [1, 2, 1])
    assert "packets 2, 5, 6 and 1 more: read once" in errors


def test_repeats_by_the_meter_are_told(decode):
    status, lines, errors = decode(pcap(mote("fd00::1", 4739, 1, 2, 2), step=50))
    assert (status, numbers(lines), "read once: 1 messages" in errors) == (0, [1, 2], True)
    messages = template(), data(1), data(1)
    errors = decode(pcap([ip_packet("fd00::1", 4739, m) for m in messages], step=50))[2]
    assert "messages of fd00::1 may be repeats" in errors


@pytest.mark.parametrize("address", ["10.0.0.1", "fd00::1"])
def test_ip_fragments_are_put_together_in_any_order_and_once(decode, address):
    start = ip_packet(address, 1111, template())
    a, b, c = fragments(ip_packet(address, 1111, bulk(0)), 80)
    status, lines, _ = decode(pcap([start, c, a, a, b, b, c, a]))
    assert (status, numbers(lines), lines[0]["time"][17:]) == (0, [*range(50)], "24.250Z")
    again = fragments(ip_packet(address, 1111, bulk(50)), 80)  # with the same Identification
    status, lines, errors = decode(pcap([start, a, c, *again]))
    assert (status, numbers(lines)) == (1, [*range(50, 100)])
    assert "packets 2, 3: left out: IP fragments" in errors


def segments(stream, size, port=7000, start=2**32 - 20):
    opening = ip_packet("10.0.0.1", port, b"", tcp=(start - 1, 2))
    return [opening] + [
        ip_packet("10.0.0.1", port, stream[at : at + size], tcp=((start + at) % 2**32, 16))
        for at in range(0, len(stream), size)
    ]


@given(st.integers(1, 60), st.sampled_from([4739, 7000]), st.randoms())
def test_tcp_on_any_port_gives_each_message_once_however_it_was_cut(size, port, generator):
    messages = [data(0), template(), *map(data, range(1, 9))]
    opening, *rest = segments(b"".join(messages), size, port)
    rest += generator.choices([opening, *rest], k=5)
    generator.shuffle(rest)
    found = list(Flows(Choices(), {}).read(Window([pcap([opening, *rest])], b"")))
    assert [each.octets if isinstance(each, Datagram) else each for each in found] == messages


def test_tcp_goes_on_after_a_gap_and_carries_dtpdia_too(decode):
    packets = segments(b"".join(map(data, range(12))), 9, 4739)
    packets[3:4] = [ip_packet("10.0.0.1", 4739, template())]
    status, lines, errors = decode(pcap(packets))
    assert (status, numbers(lines)) == (1, [0, 1, *range(3, 12)])
    assert "packet 5: the capture lacks a part of this TCP stream" in errors
    status, lines, _ = decode(pcap(segments(dtpdia(1, b"\0\0\0\5"), 5)))
    assert (status, lines[0]["fields"]["value"]) == (0, 0.5)


IPFIX = [
    hexadecimal("000a001c 00000004 00000000 00000002 0002000c 01000001 00010002"),
    hexadecimal("000a0016 00000009 00000000 00000002 01000006 01f4"),
]


@pytest.mark.parametrize("port", [4739, 9995])
def test_plain_ipfix_in_a_capture_is_read_and_named(decode, port):
    datagrams = [ip_packet("10.0.0.1", port, message) for message in IPFIX]
    for packets in (datagrams, segments(b"".join(IPFIX), 20, port)):
        status, (line,), errors = decode(pcap(packets))
        assert (status, line["meter"], line["fields"]) == (0, "10.0.0.1", {"octetDeltaCount": 500})
        assert line["time"].startswith("2023") and "10.0.0.1 sends plain IPFIX" in errors


def test_a_short_snap_length_is_named(decode):
    status, _, errors = decode(pcap([packet[:52] for packet in SEVERAL_PORTS]))
    assert status == 1 and "packet 1: the capture's snap length" in errors
    assert "packets 4, 5, 6 and 3 more: left out: cut short" in errors


def test_a_dialled_meter_is_read_by_the_port_that_it_sends_from(decode, tmp_path):
    stream = b"boot: ready\r\n" + template() + data(1) + data(2)
    capture = pcap([ip_packet("10.0.0.1", 48977, stream, from_port=4002, tcp=(7, 0x18))])
    (tmp_path / "c.yaml").write_text(
        "listeners: [{url: 'tcp://10.0.0.1:4002', dial: true}]\noutputs: [{name: o, url: 'stdout:'}]"
    )
    for flags in (("--port", "4002"), ("--config", str(tmp_path / "c.yaml"))):
        assert numbers(decode(capture, *flags)[1]) == [1, 2]


@pytest.mark.needs("editcap")
@pytest.mark.parametrize(
    "kind", ["modpcap", "snoop", "netmon1", "netmon2", "ngwsniffer_2_0", "visual"]
)
def test_a_capture_in_another_format_is_not_taken_for_raw_octets(decode, tmp_path, kind):
    (tmp_path / "in").write_bytes(pcap(SEVERAL_PORTS, 1))
    output_of("editcap", "-F", kind, tmp_path / "in", tmp_path / "out")
    status, lines, errors = decode((tmp_path / "out").read_bytes())
    assert (status, lines) == (1, []) and "editcap -F pcapng" in errors


def test_the_lines_of_two_captures_can_be_joined_and_those_of_one_come_once(decode):
    one, other = (decode(pcap(mote("fd00::1", 4739, n, n + 1)))[1] for n in (1, 3))
    again = decode(pcap(mote("fd00::1", 4739, 1, 2)))[1]
    assert numbers(decode("\n".join(map(json.dumps, one + other + again)))[1]) == [1, 2, 3, 4]


def test_data_past_the_limit_for_held_data_costs_one_line(decode):
    status, _, errors = decode(pcap([ip_packet("::1", 4739, data(n)) for n in range(4500)]))
    assert (status, errors.count("past the limits")) == (1, 1) and errors.count("\n") < 5


@pytest.mark.parametrize("encoding", ["utf-32-le", "utf-32-be"])
def test_utf_32_needs_no_mark(decode, encoding):
    assert decode('[{"n": "a", "v": 1.5}]'.encode(encoding))[1][0]["v"] == 1.5
