"""The commands and their flags."""

import argparse
import ipaddress
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mediator import __version__
from mediator.notation.amounts import parse_duration
from mediator.wire.tinyipfix import DIALECT_NAMES

PROGRAM = "tinyipfix-mediator"
_PROTOCOLS = ("tinyipfix", "dtpdia")
_FILE = {
    "bash": "_shtab_compgen_files",
    "zsh": "_files",
    "tcsh": "f",
    "fish": "(__fish_complete_path)",
}


def _duration(text: str) -> float:
    try:
        if (seconds := parse_duration(text)) > 0:
            return seconds
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    raise argparse.ArgumentTypeError("this must be above 0")


def _share(text: str) -> float:
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.05 or 5%")
    return value


def _between(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {least} to {most}")
        return int(text)

    return parse


def _context(text: str) -> tuple[int, str]:
    number, _, prefix = text.rpartition("=")
    try:
        network = ipaddress.IPv6Network(prefix if "/" in prefix else f"{prefix}/64", strict=False)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{prefix!r} is no prefix, such as fd00::/64") from None
    return _between(0, 15)(number or "0"), str(network)


def _file(parser: argparse.ArgumentParser, *names: str, **more: Any) -> None:
    action: Any = parser.add_argument(*names, type=Path, metavar="FILE", **more)
    action.complete = _FILE


def _config(parser: argparse.ArgumentParser, **more: Any) -> None:
    _file(parser, "-c", "--config", help="the configuration file", **more)


def _state(parser: argparse.ArgumentParser, **more: Any) -> None:
    _config(parser, **more)
    parser.add_argument(
        "--state-dir", type=Path, metavar="FOLDER", help="in place of the configuration's", **more
    )


def _capture(parser: argparse.ArgumentParser) -> None:
    _file(parser, "file", help="or - for standard input")
    parser.add_argument(
        "--port", type=_between(1, 65535), action="append", help="read only packets to this port"
    )
    parser.add_argument(
        "--context",
        type=_context,
        action="append",
        metavar="[N=]PREFIX",
        help="the prefix that 6LoWPAN's context N (0) stands for in radio frames",
    )
    parser.add_argument("--protocol", choices=_PROTOCOLS, help="default: told by content")
    parser.add_argument("--dialect", choices=DIALECT_NAMES, help="default: detected for each meter")


def _past(parser: argparse.ArgumentParser) -> None:
    _config(parser, required=True)
    parser.add_argument(
        "--state-dir", type=Path, metavar="FOLDER", help="in place of the configuration's"
    )
    time = "a date, a date and time, or a duration back from now"
    parser.add_argument("--from", action="append", metavar="TIME", help=time)
    parser.add_argument("--to", action="append", metavar="TIME", help="the first that is left out")
    parser.add_argument(
        "--meter",
        action="append",
        metavar="ITEM",
        help="a name, pattern, tag=value, address or prefix; may be repeated (all)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="A gateway from TinyIPFIX and DTP/DIA meters to collectors, databases and brokers.",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False
        )

    run = command("run", "run the daemon")
    _config(run, required=True)
    run.add_argument("--log-level", choices=("debug", "info", "warning", "error"))
    run.add_argument("--log-format", choices=("text", "json"))

    _config(command("check", "report every mistake in a configuration"), required=True)

    status = command("status", "ask the running daemon how it is; exit 1 if it is failing")
    _state(status)
    status.add_argument("--json", action="store_true")

    meters = command("meters", "list the stored meters, or forget one")
    _state(meters)
    form = meters.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="one JSON line a meter")
    form.add_argument("--csv", action="store_true", help="those heard, as a file for meter_files")
    forget = meters.add_subparsers(dest="action").add_parser(
        "forget", help="retire a meter, or all in a prefix"
    )
    forget.add_argument("meter", metavar="ADDRESS", help="its address, key or name, or a prefix")
    _state(forget, default=argparse.SUPPRESS)

    backup = command("backup", "copy the store to a file, even while the daemon runs")
    _file(backup, "file")
    _state(backup)

    export = command("export", "print readings from the history")
    _past(export)
    many: dict[str, Any] = {"action": "append"}
    export.add_argument("--every", metavar="INTERVAL", help="such as 1h, 1d or month", **many)
    export.add_argument("--reading", metavar="NAME", help="with --every: only this one", **many)
    export.add_argument("--format", help="csv, json, influx, senml+json or ipfix (csv)", **many)
    export.add_argument("--separator", metavar="SIGN", help="for CSV: , ; | or tab", **many)
    export.add_argument("--decimal", metavar="SIGN", help="for CSV: . or ,", **many)
    switch: dict[str, Any] = {"action": "store_const", "const": ["true"]}
    export.add_argument("--bom", help="for CSV: start with a byte order mark", **switch)
    export.add_argument("--local-time", help="for CSV: times in `timezone`", **switch)

    resend = command("resend", "have the daemon send an output the history again")
    _past(resend)
    resend.add_argument("--output", required=True, metavar="NAME")
    instead = resend.add_mutually_exclusive_group()
    instead.add_argument("--no-wait", action="store_true", help="return once it has begun")
    instead.add_argument("--cancel", action="store_true", help="end that output's resends")

    decode = command("decode", "print the records in a capture, hex, IPFIX, SenML or JSON lines")
    _capture(decode)
    _config(decode)
    decode.add_argument("--profile", help="a built-in profile or a profile file, for all meters")
    decode.add_argument(
        "--split-by", metavar="ELEMENT", help="tell apart the motes behind a sender"
    )
    style = decode.add_mutually_exclusive_group()
    style.add_argument("--table", action="store_true", help="a table in place of JSON lines")
    style.add_argument("--explain", action="store_true", help="each message, field by field")

    replay = command("replay", "send a capture or an archive to the configured outputs")
    _capture(replay)
    _config(replay, required=True)
    replay.add_argument(
        "--timeout", type=_duration, default=30, help="give up on a stuck output (30s)"
    )

    simulate = command("simulate", "send what meters would send")
    simulate.add_argument(
        "--to", metavar="URL", help="udp, tcp, dtls, coap or coaps (udp://127.0.0.1)"
    )
    simulate.add_argument(
        "--psk-file", type=Path, metavar="FILE", help="for dtls and coaps: a key for each meter"
    )
    simulate.add_argument("--meters", type=_between(1, 1_000_000), help="how many (3)")
    simulate.add_argument("--protocol", choices=_PROTOCOLS, default="tinyipfix")
    simulate.add_argument("--dialect", choices=(*DIALECT_NAMES, "mixed"), default="rfc8272")
    simulate.add_argument(
        "--interval", type=_duration, default=1, help="between a meter's records (1s)"
    )
    simulate.add_argument(
        "--duration", type=_duration, default=10, help="stop after this long (10s)"
    )
    simulate.add_argument("--loss", type=_share, default=0, help="the share of messages lost")
    simulate.add_argument("--reorder", type=_share, default=0, help="the share that come late")
    simulate.add_argument("--duplicates", type=_share, default=0, help="the share that come twice")
    simulate.add_argument("--seed", type=int, help="for the same values and faults each time")

    demo = command("demo", "run simulated meters, the daemon and a collector on loopback")
    demo.add_argument("--serve", action="store_true", help="keep running, with the status page")
    demo.add_argument(
        "--admin-port", type=_between(0, 65535), default=9739, help="for --serve (9739)"
    )
    demo.add_argument("--duration", type=_duration, help="default: 4s, or 24h with --serve")

    elements = command("elements", "print the definitions that a collector or a firmware needs")
    _config(elements)
    readers = "ipfixcol2", "pmacct", "iespec", "telegraf", "c", "micropython"
    elements.add_argument("--for", dest="reader", required=True, choices=readers)
    elements.add_argument(
        "--profile", help="for firmware: one that --config uses; else a built-in one, or a file"
    )
    elements.add_argument("--output", metavar="NAME", help="only what this output sends")
    elements.add_argument(
        "--enterprise", type=_between(1, 2**32 - 1), metavar="NUMBER", help="only its elements"
    )

    command("schema", "print the configuration's JSON Schema")
    command("completion", "print a shell's completion script").add_argument(
        "shell", choices=("bash", "zsh", "tcsh", "fish")
    )
    return parser
