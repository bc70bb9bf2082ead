"""`simulate`: simulated meters on real sockets, for a bounded time."""

import argparse
import contextlib
import random
from pathlib import Path

from mediator.cli.common import CommandError, complain
from mediator.cli.wording import several, were
from mediator.core.protocols import PROTOCOLS
from mediator.listeners import LISTENERS
from mediator.notation.endpoint import Endpoint
from mediator.notation.key_files import parse_keys, read_list
from mediator.simulation.meters import Instrument, Mote, SimulatedMeter
from mediator.simulation.network import Network, Radio, transmit
from mediator.wire.tinyipfix import DIALECT_NAMES

_SCHEMES = ("udp", "tcp", "dtls", "coap", "coaps")
_METERS = 3


def _target(text: str | None) -> Endpoint:
    try:
        target = Endpoint.parse(text or "udp://127.0.0.1", "udp://127.0.0.1:4739")
        if target.scheme not in _SCHEMES or not target.host:
            raise ValueError(f"this must be SCHEME://host:port, with one of {', '.join(_SCHEMES)}")
    except ValueError as error:
        raise CommandError(f"--to: {error}", 2) from None
    return target


def _keys(scheme: str, path: Path | None, meters: int) -> dict[bytes, bytes]:
    if LISTENERS[scheme].is_secure != bool(path):
        text = (
            "--psk-file is only for dtls:// and coaps://"
            if path
            else f"{scheme}:// needs --psk-file"
        )
        raise CommandError(text, 2)
    if not path:
        return {}
    try:
        keys, remarks = parse_keys(read_list(path))
    except OSError as error:
        raise CommandError(f"--psk-file: {error}", 2) from None
    for remark in remarks[:10]:
        complain(f"--psk-file: {remark}")
    if len(keys) < meters:
        raise CommandError(f"--psk-file: each meter needs a key, and it has {len(keys)}", 2)
    return keys


def _network(scheme: str, host: str, port: int, keys: dict[bytes, bytes]) -> Network:
    if scheme in ("udp", "tcp"):
        return Network(scheme, host, port)
    if cause := LISTENERS["dtls"].unavailable():
        raise CommandError(cause)
    from mediator.simulation.answered import AnsweredNetwork  # noqa: PLC0415  # slow to import

    return AnsweredNetwork(scheme, host, port, keys)


def run(options: argparse.Namespace) -> int:
    target = _target(options.to)
    keys = _keys(target.scheme, options.psk_file, options.meters or 1)
    count = options.meters or min(_METERS, len(keys) or _METERS)
    generator = random.Random(options.seed)
    choices = DIALECT_NAMES if options.dialect == "mixed" else (options.dialect,)
    meters: list[SimulatedMeter] = [
        Instrument(n, generator)
        if options.protocol == "dtpdia"
        else Mote(n, generator, choices[(n - 1) % len(choices)])
        for n in range(1, count + 1)
    ]
    radio = Radio(generator, options.loss, options.reorder, options.duplicates)
    port = target.port or LISTENERS[target.scheme].default_port or PROTOCOLS[options.protocol].port
    try:
        with contextlib.closing(_network(target.scheme, target.host, port, keys)) as network:
            if not (network.has_addresses or keys) and count > 1 and options.protocol != "dtpdia":
                complain(
                    "the meters share one address; set identify_by: address_and_port on the listener"
                )
            for meter in meters:
                network.connect(meter.number)
            transmit(meters, radio, network, options.interval, options.duration)
    except OSError as error:
        raise CommandError(
            f"cannot send to {target.host} port {port}: {error.strerror or error}"
        ) from None
    print(
        f"{several(len(meters), 'meter')} sent {several(radio.messages, 'message')}: {radio.lost} lost, "
        f"{radio.reordered} reordered, {radio.duplicated} duplicated. "
        f"{several(radio.records, 'record')} {were(radio.records)} put on the network."
    )
    if network.acknowledged:
        print(f"{network.acknowledged} requests were acknowledged.")
    if network.refused:
        raise CommandError(
            f"{network.refused} datagrams were refused: nothing listened on {target.host} port {port}. "
            "Start the daemon first, or check --to"
        )
    if network.failures:
        listed = "; ".join(f"{count} got {what}" for what, count in network.failures.most_common(5))
        raise CommandError(f"not every request was acknowledged: {listed}")
    return 0
