"""`simulate`: simulated meters on real sockets, for a bounded time."""

import argparse
import contextlib
import random

from mediator.cli.common import CommandError, complain
from mediator.core.protocols import PROTOCOLS
from mediator.notation.endpoint import Endpoint
from mediator.simulation.meters import Instrument, Mote, SimulatedMeter
from mediator.simulation.network import Network, Radio, transmit
from mediator.wire.tinyipfix import DIALECT_NAMES


def run(options: argparse.Namespace) -> int:
    try:
        target = Endpoint.parse(options.to or "udp://127.0.0.1", "udp://127.0.0.1:4739")
        if target.scheme not in ("udp", "tcp") or not target.host:
            raise ValueError("this must be udp://host:port or tcp://host:port")
    except ValueError as error:
        raise CommandError(f"--to: {error}", 2) from None
    generator, numbers = random.Random(options.seed), range(1, options.meters + 1)
    choices = DIALECT_NAMES if options.dialect == "mixed" else (options.dialect,)
    meters: list[SimulatedMeter] = [
        Instrument(n, generator)
        if options.protocol == "dtpdia"
        else Mote(n, generator, choices[(n - 1) % len(choices)])
        for n in numbers
    ]
    radio = Radio(generator, options.loss, options.reorder, options.duplicates)
    port = target.port or PROTOCOLS[options.protocol].port
    try:
        with contextlib.closing(Network(target.scheme, target.host, port)) as network:
            if not network.has_addresses and len(meters) > 1 and options.protocol != "dtpdia":
                complain(
                    "the meters share one address; set identify_by: address_and_port on the listener"
                )
            transmit(meters, radio, network, options.interval, options.duration)
    except OSError as error:
        raise CommandError(
            f"cannot send to {target.host} port {port}: {error.strerror or error}"
        ) from None
    print(
        f"{len(meters)} meters sent {radio.messages} messages: {radio.lost} lost, {radio.reordered} "
        f"reordered, {radio.duplicated} duplicated. {radio.records} records were put on the network."
    )
    if network.refused:
        raise CommandError(
            f"{network.refused} datagrams were refused: nothing listened on {target.host} port {port}. "
            "Start the daemon first, or check --to"
        )
    return 0
