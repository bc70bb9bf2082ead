"""Fuzz the parsers with atheris: make fuzz ARGS='TARGET -max_total_time=60'

A target passes if it raises nothing but the error that stands for bad input.
"""

import contextlib
import io
import os
import sys
import tempfile
from base64 import b64encode
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import atheris

with atheris.instrument_imports(include=["mediator", "aiocoap"]):
    import mediator.core.lorawan
    import mediator.core.senml  # noqa: F401
    from mediator.cli import decode
    from mediator.cli.common import CommandError
    from mediator.cli.parser import build_parser
    from mediator.config.load import load
    from mediator.config.mistakes import ConfigError
    from mediator.core.fleet import Fleet
    from mediator.core.intake import Policy
    from mediator.core.limits import Limits
    from mediator.core.protocols import PROTOCOLS
    from mediator.dtls import records
    from mediator.dtls.connection import ClientConnection
    from mediator.dtls.context import PSK_SUITES
    from mediator.dtls.context import Context as DtlsContext
    from mediator.dtls.errors import DtlsError
    from mediator.dtls.server import Server
    from mediator.dtls.trust import Files, Trust
    from mediator.listeners.answering import Arrival
    from mediator.listeners.base import Refusal
    from mediator.listeners.exchanges import Exchanges
    from mediator.model.state import Entry
    from mediator.notation.key_files import parse_keys, parse_serials
    from mediator.outputs.context import Context
    from mediator.outputs.formats import FORMATS
    from mediator.outputs.parcel import Parcel
    from mediator.wire.coap import MAX_BODY, read_answer
    from mediator.wire.coap_get import read_response
    from mediator.wire.errors import MalformedError
    from mediator.wire.mqtt import Splitter

_SEPARATOR = b"\xfe\xfe"
_FOLDER = tempfile.TemporaryDirectory()
_FILE = Path(_FOLDER.name, "input")
_PARSER = build_parser()
_UPLINKS = {
    "chirpstack": b'{"deviceInfo":{"devEui":"02aabbfffe000001"},"fPort":1,"fCnt":%d,"data":"%s"%s}',
    "things-stack": b'{"end_device_ids":{"dev_eui":"02AABBFFFE000002"},'
    b'"uplink_message":{"f_port":1,"f_cnt":%d,"frm_payload":"%s"%s}}',
}
_PACKS = (
    *(b'[{"bn":"a:","n":"b","v":1,%s}]', b'[{"n":"a","v":%s}]', b'[{"n":"a","s":1,"t":%s}]'),
    *(b"\x81\xa2\x00\x61a%s", b"\x82\xa3\x00\x61a\x02\x01%s\xa2\x00\x61b\x02\x01"),
)
_MEMBERS = (
    *(b"object", b"rxInfo", b"time", b"fCnt", b"deviceInfo", b"decoded_payload"),
    *(b"normalized_payload", b"rx_metadata", b"received_at", b"attributes"),
)


def _check_and_encode(fleet: Fleet) -> None:
    ledger = fleet.ledger
    parts = ledger.forwarded + ledger.template + ledger.duplicate + ledger.dropped.total()
    assert ledger.received == parts + len(fleet.held)
    for time, data_sets, _ in fleet.take_changes().batches:
        entry = Entry(0, sum(one.record_count for one in data_sets), time, 0, data_sets)
        for encoder in FORMATS.values():
            encoder(encoder.Keys(), Context(fleet.directory)).encode(entry, Parcel([]), 0, 0)


def meters(data: bytes) -> None:
    """Datagrams through the core and every format; the same octets through every framer."""
    for protocol in PROTOCOLS.values():
        fleet = Fleet()
        intake = protocol.intake(fleet, Policy(), lambda port: ("10.0.0.1", hash(port)))
        for number, datagram in enumerate(data.split(_SEPARATOR)):
            intake.receive([number // 4], [datagram], 1_800_000_000_000)
        _check_and_encode(fleet)
        for noisy in (False, True):
            framer = protocol.framer(None, noisy, (), None)
            framer.feed(data)
            framer.finish()


def lorawan(data: bytes) -> None:
    """Whole events, and parts that are put into sound ones, through both kinds of payload."""
    for (name, shell), payload in product(_UPLINKS.items(), ("decoded", "tinyipfix")):
        fleet = Fleet()
        intake = PROTOCOLS[name].intake(fleet, Policy(payload=payload), lambda _: _PEER)
        for number, part in enumerate(data.split(_SEPARATOR)):
            members = b',"%s":%s' % (_MEMBERS[len(data) % len(_MEMBERS)], part)
            events = [part, *(shell % (number, b64encode(part), more) for more in (b"", members))]
            intake.receive([0] * len(events), events[::-1], 1_800_000_000_000)
        _check_and_encode(fleet)


def senml(data: bytes) -> None:
    """Whole packs, and parts that are put into sound ones in JSON and in CBOR."""
    fleet = Fleet()
    intake = PROTOCOLS["senml"].intake(fleet, Policy(), lambda _: _PEER)
    for part in data.split(_SEPARATOR):
        packs = [part, *(shell % part for shell in _PACKS)]
        intake.receive([0] * len(packs), packs, 1_800_000_000_000)
    _check_and_encode(fleet)


def files(data: bytes) -> None:
    os.environ["PATH"] = ""  # tshark is not ours to fuzz, and takes half a second to start
    _FILE.write_bytes(data)
    flags = ([], ["--table"], ["--explain"])[len(data) % 3]
    quiet = io.StringIO()
    with (
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
        contextlib.suppress(CommandError, OSError),
    ):
        decode.run(_PARSER.parse_args(["decode", str(_FILE), *flags]))


def configuration(data: bytes) -> None:
    _FILE.write_bytes(data)
    with contextlib.suppress(ConfigError):
        load(_FILE)
    for parse in (parse_keys, parse_serials):
        parse(data.decode(errors="replace"))


class _Deaf:
    """The owner of a DTLS server, and the sink of a CoAP listener."""

    content_formats = (42,)

    def __getattr__(self, name: str) -> Callable[..., tuple[str, int]]:
        return lambda *_: ("id:mote", 0)

    def judge(self, _: object, bodies: Sequence[bytes]) -> list[Refusal | None]:
        assert all(len(body) <= MAX_BODY for body in bodies)
        return [None if len(body) % 2 else Refusal("malformed", "it is even") for body in bodies]


_DEAF: Any = _Deaf()
_PEER = "10.0.0.1", 1
_CLIENTS = DtlsContext(PSK_SUITES, Files(), is_server=False)


def coap(data: bytes) -> None:
    exchanges = Exchanges(_DEAF)
    for datagram in data.split(_SEPARATOR):
        exchanges.take([Arrival(_PEER, _PEER, datagram, lambda _: None)], is_last=False)
        read_answer(datagram)
        with contextlib.suppress(MalformedError):
            read_response(datagram)


def mqtt(data: bytes) -> None:
    """However a broker's stream is cut, it gives the same packets."""
    for has_properties in (False, True):
        whole, in_pieces = (Splitter(has_properties=has_properties) for _ in range(2))
        with contextlib.suppress(MalformedError):
            pieces = [in_pieces.feed(data[at : at + 7]) for at in range(0, len(data), 7)]
            assert [each for piece in pieces for each in piece] == whole.feed(data)


def dtls(data: bytes) -> None:
    """A mote's own flights, with foreign datagrams from its address between them. Once it has a
    session, none of those may end it or pass for data."""
    server = Server(Trust({b"mote": bytes(16)}), Limits(), _DEAF)
    (mote := ClientConnection(_CLIENTS, 512)).use_key(b"mote", bytes(16))
    mote.shake()
    answers: list[bytes] = []
    foreign, own = data.split(_SEPARATOR), b""
    for step in range(3):
        for datagram in mote.datagrams():
            own = datagram
            server.receive(_PEER, datagram, answers.append)
        with contextlib.suppress(DtlsError):
            for record in records.split(b"".join(answers)):
                mote.shake(record)
        answers.clear()
        had_session = bool(server.sessions.at(_PEER))
        for datagram in foreign[step::3]:
            if datagram.startswith(b"^"):  # a change to the mote's latest
                changes = datagram[1:].ljust(len(own), b"\0")
                datagram = bytes(a ^ b for a, b in zip(own, changes, strict=False))  # noqa: PLW2901
            assert not server.receive(_PEER, datagram, lambda _: None)
    if had_session and mote.is_open:
        mote.write(b"reading")
        ((_, content),) = server.receive(_PEER, b"".join(mote.datagrams()), answers.append)
        assert content == b"reading"


TARGETS: dict[str, Callable[[bytes], None]] = {
    "meters": meters,
    "senml": senml,
    "lorawan": lorawan,
    "files": files,
    "configuration": configuration,
    "coap": coap,
    "mqtt": mqtt,
    "dtls": dtls,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        raise SystemExit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    atheris.Setup([sys.argv[0], *sys.argv[2:]], TARGETS[sys.argv[1]])
    atheris.Fuzz()
