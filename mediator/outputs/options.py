"""The keys of an output that its format and transport read."""

import os
import ssl
from typing import Annotated, Literal

from pydantic import Field, IPvAnyAddress, PlainValidator, StringConstraints, WithJsonSchema

from mediator.notation.amounts import parse_duration, parse_size
from mediator.notation.settings import (
    ONE_OR_MORE,
    Count,
    FilePath,
    Interval,
    Settings,
    Size,
    choices_schema,
    one_of,
)
from mediator.wire import senml
from mediator.wire.ipfix import messages as ipfix

ADDED_FIELDS = {
    "collectionTimeMilliseconds": ipfix.COLLECTION_TIME_MILLISECONDS,
    "originalExporterIPv6Address": ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS,
    "originalExporterIPv4Address": ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS,
}
_SEQUENCES = ("generate", "expand")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

Addresses = Annotated[list[IPvAnyAddress], ONE_OR_MORE]


def _window(value: object) -> tuple[float, int]:
    """A duration, a size, or one of each."""
    seconds, octets = 0.0, 0
    for part in value if isinstance(value, list) else [value]:
        try:
            seconds = parse_duration(part)
        except ValueError:
            try:
                octets = parse_size(part)
            except ValueError:
                raise ValueError(f"{part!r} is no duration (10s) and no size (1MiB)") from None
    return seconds, octets


class Tls(Settings):
    ca: FilePath | None = None
    """The authorities to trust, as PEM. Default: the system's."""
    cert: FilePath | None = None
    """The client certificate, with its chain."""
    key: FilePath | None = None
    """Its private key, unless `cert` holds that too."""
    server_name: Annotated[str, StringConstraints(pattern=r"^[\w:][\w.:-]*$")] | None = None
    """The name to expect in the server's certificate. Default: the URL's host."""
    verify: bool = True

    def context(self) -> ssl.SSLContext:
        """Made for each attempt, so that renewed certificates are taken up. Raises OSError."""
        for path in filter(None, (self.ca, self.cert, self.key)):
            path.open().close()  # OpenSSL's own error names no file
        context = ssl.create_default_context(cafile=self.ca)
        if not self.verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if self.cert:
            context.load_cert_chain(self.cert, self.key, password="")
        return context


class Options(Settings):
    timeout: Interval = 30
    """How long the peer may take to connect, or to acknowledge anything."""
    resend_window: Annotated[
        tuple[float, int],
        PlainValidator(_window),
        WithJsonSchema({"type": ["string", "number", "array"]}),
        Field(default_factory=lambda: (10, 256 * 1024)),
    ]
    """What is sent again after an abortive end: a duration, a size, or both."""
    sequence: Annotated[str, one_of(_SEQUENCES), choices_schema(_SEQUENCES)] = "generate"
    add_fields: Annotated[
        list[Annotated[str, one_of(ADDED_FIELDS), choices_schema(ADDED_FIELDS)]], ONE_OR_MORE
    ] = []
    """Appended to each record and its template."""
    type_records: bool = True
    """Describe enterprise elements to the collector (RFC 5610)."""
    address_records: bool = True
    """Tell the collector each domain's meter address (RFC 7119)."""
    template_refresh: Interval = 600
    template_refresh_messages: Count = 50
    max_packet_size: Annotated[Size, Field(ge=256, le=65535)] = 512
    """With the IP and UDP headers."""
    max_rate: Count = 20_000
    """Packets a second, so that a backlog does not overrun the collector."""
    streams: Annotated[Count, Field(le=65535)] = 1
    lifetime: Annotated[Interval, Field(le=86400)] | None = None
    """PR-SCTP: give up on a data message after this long."""
    remote_addresses: Addresses = []
    """Further addresses of a multi-homed collector."""
    local_addresses: Addresses = []
    """Default: all of this machine's."""
    tls: Tls | None = None
    rotate_size: Annotated[Size, Field(ge=1)] = 100 * 2**20
    rotate_interval: Interval | None = None
    rotate_keep: Count | None = None
    """How many rotated files to keep. Default: all."""
    base_name: Annotated[str, StringConstraints(pattern=f"^({senml.NAME.pattern})?$")] = ""
    """Put before the meter's name in SenML names."""
    secondary_units: Literal["keep", "convert"] = "keep"
    """`convert` gives primary units only, for consumers of SenML version 10."""
    max_sessions: Count = 500
    """Of a TinyIPFIX relay, which needs one for each meter."""
    topic: str | None = None
    retain: bool = False
    client_id: str | None = None
    username: str | None = None
    password_file: FilePath | None = None
    password_env: str | None = None
    """The name of an environment variable."""
    sasl_mechanism: Annotated[str, one_of(_MECHANISMS), choices_schema(_MECHANISMS)] = "PLAIN"

    def password(self) -> str | None:
        """Read for each attempt, and never kept where a log could show it. Raises OSError."""
        if self.password_file:
            try:
                return self.password_file.read_text("utf-8-sig").rstrip("\r\n")
            except UnicodeDecodeError:
                raise OSError(f"{self.password_file} is not UTF-8") from None
        if self.password_env and self.password_env not in os.environ:
            raise OSError("the environment variable that password_env names is not set")
        return os.environ[self.password_env] if self.password_env else None
