"""Sniffers' captures of IEEE 802.15.4."""

import struct
import zlib

import pytest

from mediator.captures import capture
from tests.support.captures import Radio, fcs, ip_packet, numbers, pcap, zep
from tests.support.messages import bulk, data, template
from tests.support.tools import SHARED

needs_tshark = pytest.mark.needs("tshark")
slow = pytest.mark.slow


def frames(radio=None, messages=None):
    radio = radio or Radio()
    return [
        f for m in messages or (template(), bulk(0), data(1, b"\0\0\0\x32")) for f in radio.send(m)
    ]


def tap(frame, kind, trailer):
    return struct.pack("<HHHHIHHI", 0, 20, 3, 3, 26, 0, 1, kind) + frame + trailer


WRAPPINGS = {
    "FCS": (195, lambda f: f + fcs(f)),
    "status in place of the FCS": (195, lambda f: f + b"\xd0\xeb"),
    "zeros in place of the FCS": (195, lambda f: f + b"\0\0"),
    "no FCS": (230, lambda f: f),
    "PHY": (215, lambda f: b"\0\0\0\0\xa7" + bytes([len(f) + 2]) + f + fcs(f)),
    "TAP": (283, lambda f: tap(f, 0, b"")),
    "TAP with FCS": (283, lambda f: tap(f, 1, fcs(f))),
    "TAP with CRC-32": (283, lambda f: tap(f, 2, zlib.crc32(f).to_bytes(4, "little"))),
    "cooked": (113, lambda f: bytes(14) + b"\0\xf6" + f),
    "ZEP 1": (101, lambda f: ip_packet("10.0.0.1", 17754, zep(f, 1))),
    "ZEP 2 on another port": (101, lambda f: ip_packet("::1", 4739, zep(f))),
    "ZEP with status": (101, lambda f: ip_packet("::1", 17754, zep(f, status=b"\xd0\xeb"))),
}


def sniffed(frames, wrapping="no FCS", **options):
    link_type, wrap = WRAPPINGS[wrapping]
    return pcap(map(wrap, frames), link_type, framing=None, **options)


@needs_tshark
@pytest.mark.parametrize(
    "wrapping", [pytest.param(name, marks=() if name == "FCS" else slow) for name in WRAPPINGS]
)
def test_radio_frames_give_records_with_their_addresses_and_times(decode, wrapping):
    status, lines, errors = decode(sniffed(frames(), wrapping))
    assert (status, numbers(lines), errors) == (0, [*range(51)], "")
    assert {line["address"] for line in lines} == {"fe80::17"}
    assert (lines[0]["time"][17:], lines[-1]["time"][17:]) == ("23.250Z", "24.250Z")


@slow
@needs_tshark
def test_frames_seen_twice_or_damaged_change_no_record(decode):
    radio, packets = Radio(), []
    for frame in frames(radio):
        sound = zep(frame)
        damaged = sound[:-3] + bytes([sound[-3] ^ 1]) + sound[-2:]
        for payload in (sound, damaged, zep(b"\2\0\1"), sound):  # with an acknowledgement
            packets.append(ip_packet("::1", 17754, payload))
    packets.append(ip_packet("fe80::17", 4739, bulk(0)))  # as the gateway's kernel has seen it
    packets.append(ip_packet("::1", 17754, zep(radio.send(data(2)[:-1])[0])))
    status, lines, errors = decode(pcap(packets, step=5))
    assert (status, numbers(lines)) == (1, [*range(51)])
    for text in (
        "packets 2, 6, 10 and 2 more: left out: radio frames that are damaged",
        "packets 4, 8, 12 and 2 more: read once: radio frames",
        "packet 21: read once: datagrams",
        "packet 22: message dropped",
    ):
        assert text in errors
    for path in SHARED.glob("captures/riot-*.pcap"):
        status, lines, errors = decode(path.read_bytes(), "--profile", "contiki-openmote")
        assert (status, len(lines), errors) == (0, 36, "")


@slow
@needs_tshark
def test_a_prefix_that_the_radio_leaves_out_is_asked_for_and_checked(decode):
    file = sniffed(frames(Radio(prefix="fd00:6c6f::")))
    for flags, address, word in (
        ((), "::17", "--context fd00::/64"),
        (("--context", "1=fd00:6c6f::/64"), "::17", "--context fd00::/64"),
        (("--context", "fd00::"), "fd00::17", "--context has the wrong prefix"),
        (("--context", "fd00:6c6f::/64"), "fd00:6c6f::17", ""),
    ):
        status, lines, errors = decode(file, *flags)
        assert (status, len(lines), {line["address"] for line in lines}) == (0, 51, {address})
        assert word in errors and bool(word) == bool(errors)


@pytest.mark.parametrize("text", ["10.0.0.0/8", "16=fd00::/64", "fd00::/64 -w x"])
def test_a_context_must_be_a_prefix(decode, text):
    assert decode(sniffed(frames()), "--context", text)[0] == 2


@needs_tshark
def test_what_the_radio_has_hidden_or_lost_is_named(decode):
    radio = Radio()
    start, first, _, third, last = frames(radio)
    secured = radio.frame(b"\5\1\0\0\0" + bytes(range(40)), control=0xDC49)
    flipped = radio.send(data(2))[0][:-1] + b"\xff"
    status, lines, errors = decode(sniffed([start, first, third, last, secured, flipped]))
    assert (status, numbers(lines), errors.count("\n")) == (1, [50], 3)
    assert "packets 2, 3: left out: 6LoWPAN fragments" in errors
    assert "packet 5: left out: radio frames that are encrypted" in errors
    assert "packet 6: left out: datagrams that are cut short or fail their UDP checksum" in errors


@slow
@needs_tshark
def test_fragments_and_advertised_contexts_outlast_a_batch(decode, monkeypatch):
    monkeypatch.setattr(capture, "_BATCH_FRAMES", 3)
    one, two = Radio(1 << 8, "fd00::"), Radio(2 << 8, "fd00::")
    option = struct.pack("!BBBBxxH", 34, 2, 64, 0x10, 600) + b"\xfd" + bytes(7)
    advertisement = Radio().frame(b"\x7b\x33\x3a\x86" + bytes(15) + option)
    pairs = zip(frames(one), frames(two), strict=True)
    status, lines, errors = decode(sniffed([advertisement, *(f for pair in pairs for f in pair)]))
    assert (status, errors) == (0, "")
    for address in ("fd00::100", "fd00::200"):
        assert numbers(line for line in lines if line["address"] == address) == [*range(51)]


def test_without_tshark_the_rest_is_read_and_the_remedy_is_named(decode, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    packets = [ip_packet("::1", 17754, zep(frame)) for frame in frames()]
    file = pcap([*packets, ip_packet("::2", 4739, template() + data(7))])
    status, lines, errors = decode(file)
    assert (status, numbers(lines), errors.count("\n")) == (1, [7], 1)
    assert "and 2 more: left out: radio frames are read by tshark, which is not installed" in errors
    (tmp_path / "tshark").write_text("#!/bin/sh\necho out of order >&2; exit 2")
    (tmp_path / "tshark").chmod(0o755)
    assert "tshark has failed: out of order" in decode(file)[2]
