"""CoAP and DTLS in captures. The requests are written out from RFC 7252 and RFC 7959."""

import json

import pytest

from tests.support.captures import ip_packet, numbers, pcap
from tests.support.messages import data, dtpdia, message, template
from tests.support.tools import cli

BODY = template() + data(1) + data(2) + data(3)


def post(number, body, options=b""):
    """It is confirmable, for /t, and has the Content-Format 42."""
    return b"\x40\2\0" + bytes([number]) + b"\xb1t\x11\x2a" + options + b"\xff" + body


def blocks(body, first=1):
    parts = [body[at : at + 16] for at in range(0, len(body), 16)]
    return [
        post(first + n, part, b"\xd1\2" + bytes([n << 4 | 8 * (n + 1 < len(parts))]))
        for n, part in enumerate(parts)
    ]


def capture(datagrams, port=5683, **options):
    """Each datagram is followed by an acknowledgement, to a mote that has the same port."""
    packets = []
    for each in datagrams:
        packets.append(ip_packet("fd00::1", port, each, from_port=port))
        packets.append(ip_packet("fd00::fe", port, b"\x60\x44" + each[2:4], from_port=port))
    return pcap(packets, **options)


def config(folder, listener, output="stdout:"):
    content = {"listeners": [listener], "outputs": [{"name": "out", "url": output}]}
    (folder / "c.yaml").write_text(json.dumps(content | {"state_dir": str(folder / "state")}))
    return "--config", str(folder / "c.yaml")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["decode", "replay"])
def test_the_commands_read_posts_to_the_default_port(tmp_path, command):
    posts = [post(n, each) for n, each in enumerate([template(), data(1), data(2)])]
    (tmp_path / "file").write_bytes(capture(posts))
    flags = config(tmp_path, {"url": "coap://[::]"}) if command == "replay" else ()
    result = cli(command, tmp_path / "file", *flags)
    assert (result.returncode, numbers(map(json.loads, result.stdout.splitlines()))) == (0, [1, 2])


@pytest.mark.parametrize("port", [5683, 7000])
@pytest.mark.parametrize("how", ["content", "--port", "--config"])
def test_blocks_are_joined_and_retransmissions_read_once(decode, tmp_path, port, how):
    flags = {
        "content": (),
        "--port": ("--port", str(port)),
        "--config": config(tmp_path, {"url": f"coap://[::]:{port}"}),
    }[how]
    one, two, three = blocks(BODY)
    get, ping, last = b"\x40\1\0\x08\xb1t", b"\x40\0\0\x09", post(4, data(4))
    datagrams = [one, one, two, get, ping, three, three, last, last, two]
    status, lines, errors = decode(capture(datagrams, port, step=5000), *flags)
    assert (status, numbers(lines)) == (0, [1, 2, 3, 4])
    assert "packets 3, 13, 17 and 1 more: read once: CoAP requests that were sent again" in errors


def test_the_same_request_is_new_after_the_lifetime_of_an_exchange(decode):
    again = post(1, template() + data(1))
    assert numbers(decode(capture([again, again], step=100_000))[1]) == [1]
    assert numbers(decode(capture([again, again], step=200_000))[1]) == [1, 1]


def test_a_listeners_protocol_applies_to_the_bodies(decode, tmp_path):
    flags = config(tmp_path, {"url": "coap://[::]", "protocol": "dtpdia"})
    packets = capture([post(1, b"noise" + dtpdia(1, (215).to_bytes(4)))])
    assert [line["fields"]["value"] for line in decode(packets, *flags)[1]] == [21.5]


@pytest.mark.parametrize(
    ("datagrams", "cause"),
    [
        (blocks(BODY)[:2], "last block never came"),
        (blocks(BODY)[1:], "request refused (incomplete)"),
        ([b"\x40\2\0\1\xc1\x32\xff" + data(1)], "Content-Format must be 42"),
        ([post(1, data(1)[:-1])], "wrong_length"),
    ],
)
def test_what_a_listener_would_not_take_from_a_meter_is_an_error(decode, datagrams, cause):
    status, lines, errors = decode(capture([post(200, template() + data(9)), *datagrams]))
    assert (status, numbers(lines)) == (1, [9]) and cause in errors


def test_the_coap_of_other_devices_is_only_counted(decode):
    others = [post(1, b'{"on": true}'), b"\x40\2\0\2\xc1\x32\xff{}", b"\x40\1\0\3"]
    packets = [ip_packet("fd00::2", 5683, each) for each in others]
    status, lines, errors = decode(pcap([*packets, ip_packet("fd00::1", 4739, BODY)]))
    assert (status, numbers(lines)) == (0, [1, 2, 3]) and "UDP to port 5683 (3)" in errors


def test_a_plain_message_that_starts_like_a_post_stays_plain(decode):
    plain = message(0, 1, b"\x80\xfe" + bytes(252), wide=True)
    announcement = message(0, 0, b"\2\x0b\x80\1\x80\1\4\0\0\x7e\xd9")
    assert plain.startswith(b"\x41\2")
    assert len(decode(pcap([ip_packet("::2", 4739, m) for m in (announcement, plain)]))[1]) == 63


@pytest.mark.parametrize("port", [4739, 4740, 5684])
@pytest.mark.parametrize("how", ["content", "--port", "--config"])
def test_dtls_is_named_as_unreadable(decode, tmp_path, port, how):
    flags = {
        "content": (),
        "--port": ("--port", str(port)),
        "--config": config(tmp_path, {"url": f"coaps://[::]:{port}", "psk_file": "keys"}),
    }[how]
    records = [
        bytes.fromhex(start + "000000000001 0020") + bytes(32)
        for start in ("16 feff 0000", "17 fefd 0001")
    ]
    _, lines, errors = decode(pcap([ip_packet("fd00::1", port, each) for each in records]), *flags)
    named, summary = errors.splitlines()
    assert not lines and "packets 1, 2: left out: DTLS" in named and "no meter traffic" in summary
