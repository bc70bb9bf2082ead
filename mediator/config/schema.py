"""The keys of the configuration file. Those of a transport are declared beside it."""

import os
import socket
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, model_validator

from mediator.clients.tls import Tls
from mediator.config.admin import AdminSettings
from mediator.config.meters import DialectName, Domain, MeterSettings, Zone
from mediator.config.profiles import Enterprise, ProfileSettings
from mediator.core.domains import FULL_RANGE
from mediator.core.intake import Policy
from mediator.core.limits import Limits
from mediator.core.protocols import NETWORK_SERVERS, PROTOCOLS
from mediator.listeners import LISTENERS, POLLERS, kind_for
from mediator.listeners.base import Listener
from mediator.listeners.credentials import ServerTls
from mediator.listeners.mqtt import MqttListener
from mediator.model.instrument import DEFAULT_ENTERPRISE
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark, all_keys, misplaced
from mediator.notation.settings import (
    ONE_OR_MORE,
    Duration,
    FilePath,
    Interval,
    KeyMistakesError,
    Network,
    Settings,
    Size,
    choices_schema,
    from_text,
    one_of,
    suggestion,
)
from mediator.outputs.settings import OutputSettings
from mediator.wire.framing import Unframed

LOG_LEVELS = ("debug", "info", "warning", "error")
LOG_FORMATS = ("text", "json")
_LISTENER_KEYS = [(name, each.Keys) for name, each in LISTENERS.items()]
_POLLER_KEYS = [(name, each.Keys) for name, each in POLLERS.items()]


def default_state_dir() -> Path:
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home) / "tinyipfix-mediator"


def _listener_url(text: str) -> Endpoint:
    endpoint = Endpoint.parse(text)
    if endpoint.scheme not in LISTENERS:
        hint = suggestion(endpoint.scheme, LISTENERS)
        hint = "use tcp:// with the key tls" if endpoint.scheme == "tls" else hint
        raise ValueError(f"a listener's URL cannot start with {endpoint.scheme}:; {hint}")
    return endpoint


class _Common(Settings):
    url: Annotated[Endpoint, from_text(_listener_url)]
    protocol: Annotated[str, one_of(PROTOCOLS), choices_schema(PROTOCOLS)] = "tinyipfix"
    dialect: DialectName = "auto"
    identify_by: Literal["address", "address_and_port", "credential"] | None = None
    """Default: `credential` on dtls and coaps, and on http and https with tokens_file or tls.ca;
    else `address`. `address_and_port` tells apart the meters behind a NAT or a relay."""
    allow: Annotated[list[Network], ONE_OR_MORE, Field(min_length=1)] | None = None
    """Default: anyone."""
    repeated_timestamp: Literal["drop", "correct"] = "drop"
    """DTP/DIA: `correct` passes on a new value for an old timestamp, marked as a correction."""
    payload: Literal["decoded", "tinyipfix"] = "decoded"
    """LoRaWAN: take what the network server has decoded, or read each payload as TinyIPFIX."""
    relayed: bool = False
    """The senders are gateways, whose meters keep their addresses, names and times of arrival."""
    quiet_after: Interval | None = None
    """With `relayed`, a site that sends nothing for so long is silent. Default: by its usual gaps."""


def _kind_of(item: Mapping[str, Any]) -> type[Listener] | None:
    """The item is as it was typed, and may have mistakes."""
    try:
        scheme = _listener_url(str(item.get("url"))).scheme
    except ValueError:
        return None
    return kind_for(scheme, is_polled=item.get("poll") is not None)


def _tls_of(kind: type[Listener] | None) -> type[Settings]:
    """A listener that dials is a TLS client, and so its `tls` has other keys."""
    is_client = kind and (kind in POLLERS.values() or issubclass(kind, MqttListener))
    return Tls if is_client else ServerTls


def _tls(value: object, info: ValidationInfo) -> Settings | None:
    """In `info.data`, a key that has a mistake is absent, and one that was left out is None."""
    if value is None or "url" not in info.data:
        return None
    kind = kind_for(info.data["url"].scheme, is_polled=info.data.get("poll", True) is not None)
    return _tls_of(kind).model_validate(value, context=info.context)


# The pollers come first, so that `poll` is known by the time that `tls` is read.
_AllKeys = all_keys(
    (keys for _, keys in (*_POLLER_KEYS, *_LISTENER_KEYS)), _Common, but=["tls", "psk_file"]
)


class ListenerSettings(_AllKeys, _Common):  # type: ignore[misc, valid-type]
    tls: Annotated[
        ServerTls | Tls | None, PlainValidator(_tls, json_schema_input_type=ServerTls | Tls | None)
    ] = None
    psk_file: FilePath | None = None
    """Lines of IDENTITY:HEXKEY, one for each meter."""

    @classmethod
    def keys_for(cls, item: Mapping[str, Any]) -> list[str]:
        if not (kind := _kind_of(item)):
            return super().keys_for(item)
        keys = [*_Common.model_fields, *kind.Keys.model_fields]
        if "poll" not in keys and _listener_url(str(item["url"])).scheme in POLLERS:
            keys.append("poll")
        return keys

    @classmethod
    def model_for(cls, key: str, item: Mapping[str, Any]) -> type[Settings] | None:
        return _tls_of(_kind_of(item)) if key == "tls" else None

    @property
    def is_polled(self) -> bool:
        return self.poll is not None and self.url.scheme in POLLERS

    @property
    def kind(self) -> type[Listener]:
        return kind_for(self.url.scheme, is_polled=self.is_polled)

    @property
    def subscribes(self) -> bool:
        return issubclass(self.kind, MqttListener)

    @property
    def endpoint(self) -> Endpoint:
        listener = self.kind
        if self.is_polled:
            port, target = self.url.port or listener.default_port, self.url.target or "/"
            return replace(self.url, port=port, path=self.url.path or "/", target=target)
        if self.subscribes:
            return replace(self.url, port=self.url.port or listener.default_port)
        if listener.socket_type is None:
            return self.url
        default = listener.default_port or PROTOCOLS[self.protocol].port
        port = default if self.url.port is None else self.url.port
        return replace(self.url, host=self.url.host or "::", port=port, path="", target="")

    @property
    def place(self) -> Hashable:
        """Listeners that have the same one differ at most in their address."""
        endpoint = self.endpoint
        return self.kind.socket_type, endpoint.port, endpoint.path

    @property
    def by_credential(self) -> bool:
        if self.identify_by:
            return self.identify_by == "credential"
        return self.kind.has_credentials(self.own_keys)

    @property
    def policy(self) -> Policy:
        dialect = None if self.dialect == "auto" else self.dialect
        by_port = self.identify_by == "address_and_port"
        corrections, is_reliable = self.repeated_timestamp == "correct", self._is_reliable
        return Policy(
            dialect, by_port, self.allow, corrections, is_reliable, self.relayed, self.payload
        )

    @property
    def _is_reliable(self) -> bool:
        socket_type = self.kind.socket_type
        return socket_type is not None and socket_type[0] == socket.SOCK_STREAM

    @property
    def own_keys(self) -> OwnKeys:
        keys, usual = self.kind.Keys.among(self), PROTOCOLS[self.protocol].topic
        if self.subscribes and usual and not MqttListener.filters_of(self.url, keys):
            return keys.model_copy(update={"topic": [usual]})
        return keys

    def warnings(self) -> Iterator[Remark]:
        listener = self.kind
        if cause := listener.unavailable():
            yield "url", cause
        yield from listener.warnings(self.endpoint, self.own_keys, has_allow=bool(self.allow))
        yield from self.own_keys.warnings()
        if self.relayed and not self.by_credential:
            yield "relayed", "without tokens_file, all gateways are taken for one site, `default`"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        listener, given, schemes = (
            self.kind,
            self.model_fields_set,
            [self.url.scheme],
        )
        mistakes = [
            *listener.mistakes(self.url, self.own_keys),
            *self.own_keys.mistakes(schemes),
            *self._misplaced(),
        ]
        if self.is_polled:
            mistakes += self._poll_mistakes()
        elif listener.socket_type is None and self.allow:
            mistakes.append(("allow", f"a {self.url.scheme} listener has no addresses"))
        has_credentials = listener.has_credentials(self.own_keys) or (
            isinstance(self.tls, ServerTls) and self.tls.ca
        )
        if self.subscribes and self.identify_by:
            mistakes.append(("identify_by", "a broker does not say who has published a message"))
        elif self.by_credential and not has_credentials:
            text = (
                "only a dtls or coaps listener has credentials, or one with tls.ca or tokens_file"
            )
            mistakes.append(("identify_by", text))
        if self.protocol not in NETWORK_SERVERS and "payload" in given:
            mistakes.append(("payload", "this applies only to chirpstack and things-stack"))
        if self.protocol in NETWORK_SERVERS and not self.url.scheme.startswith(("http", "mqtt")):
            mistakes.append(("protocol", "a network server is heard only by http or mqtt"))
        if "tinyipfix" not in (self.protocol, self.payload) and self.dialect != "auto":
            mistakes.append(("dialect", "this applies only to protocol tinyipfix"))
        if self.protocol != "dtpdia" and "repeated_timestamp" in given:
            mistakes.append(("repeated_timestamp", "this applies only to protocol dtpdia"))
        if self.protocol == "ipfix" and self.url.scheme == "serial":
            mistakes.append(("protocol", "IPFIX has no framing for a line that may add noise"))
        if PROTOCOLS[self.protocol].framer is Unframed and self.url.scheme in (
            "tcp",
            "sctp",
            "serial",
        ):
            text = f"{self.protocol} has no framing for a stream; use coap, http or mqtt"
            mistakes.append(("protocol", text))
        if not self.is_polled:
            mistakes += self._relay_mistakes()
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self

    def _misplaced(self) -> Iterator[Remark]:
        """Yield the keys that belong to other listeners, or to this scheme's with or without poll."""
        of_listeners = dict(misplaced(self, _LISTENER_KEYS, [self.own_keys], "listeners"))
        of_pollers = dict(misplaced(self, _POLLER_KEYS, [self.own_keys], "listeners"))
        poller = POLLERS.get(self.url.scheme)
        for key, text in (of_pollers | of_listeners).items():
            if self.is_polled and key in of_pollers:
                yield key, f"with poll, {of_pollers[key]}"
            elif self.is_polled:
                yield key, "this does not apply with poll"
            elif key == "poll" and self.poll is None:
                continue
            elif poller and key in poller.Keys.model_fields:
                yield key, "this needs poll"
            elif key in of_listeners or key == "poll":
                yield key, text
            else:
                yield key, f"{text} with poll"

    def _poll_mistakes(self) -> Iterator[Remark]:
        if self.allow:
            yield "allow", "a listener that polls has only its one device"
        if self.quiet_after:
            yield "quiet_after", "for a meter, give this under meters"
        if self.relayed:
            yield "relayed", "gateways send by themselves, and cannot be polled"

    def _relay_mistakes(self) -> Iterator[Remark]:
        if not self.relayed:
            if self.quiet_after:
                yield "quiet_after", "this needs relayed; for a meter, give it under meters"
        elif self.url.scheme not in ("http", "https"):
            yield "relayed", "gateways relay only to an http or https listener"
        elif self.protocol != "ipfix":
            yield "relayed", "this needs protocol: ipfix"
        elif self.identify_by not in (None, "credential"):
            yield "identify_by", "a site is known only by its credential"


def _sync_interval(seconds: float) -> float:
    if not 0.1 <= seconds <= 86400:
        raise ValueError("this must be from 100ms to 1d")
    return seconds


class JournalSettings(Settings):
    max_size: Annotated[Size, Field(ge=1024, le=2**60)] = 2**30
    """Past this, the oldest records go."""
    keep_removed: Duration = 7 * 86400
    """How long the backlog of an output that is left out of this file is kept, in running time."""
    memory: Annotated[Size, Field(ge=1024)] = 32 * 2**20
    """For records that the disk does not take."""
    sync_interval: Annotated[Duration, AfterValidator(_sync_interval)] = 1
    """The most that a power cut may cost. A longer one spares an SD card."""


class HistorySettings(Settings):
    keep: Annotated[Duration, Field(gt=0, le=100 * 365 * 86400)] = 400 * 86400
    """Records go once the gateway has run for so long since they came."""
    max_size: Annotated[Size, Field(ge=2**16, le=2**60)] = 2**31
    """Past this, the oldest go sooner."""


class DomainRange(Settings):
    first: Domain = FULL_RANGE[0]
    last: Domain = FULL_RANGE[1]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.first > self.last:
            raise KeyMistakesError([("last", "this must not be below first")])
        return self


class LogSettings(Settings):
    level: Annotated[str, one_of(LOG_LEVELS), choices_schema(LOG_LEVELS)] = "info"
    format: Annotated[str, one_of(LOG_FORMATS), choices_schema(LOG_FORMATS)] = "text"


class DtpDiaSettings(Settings):
    enterprise: Enterprise | None = None
    """Under which DTP/DIA records leave as IPFIX. Default: the top-level `enterprise`."""


class FileSettings(Settings):
    """The configuration of tinyipfix-mediator."""

    state_dir: FilePath | None = None
    """Default: $STATE_DIRECTORY, else the user's XDG state folder."""
    listeners: Annotated[list[ListenerSettings], Field(min_length=1)]
    outputs: Annotated[list[OutputSettings], Field(min_length=1)]
    meters: list[MeterSettings] = []
    meter_files: Annotated[list[FilePath], ONE_OR_MORE] = []
    """CSV files, as a spreadsheet saves them. Each row is a further item of `meters`."""
    timezone: Annotated[Zone, Field(default_factory=lambda: UTC)]
    """For dates that are typed without an offset, and for local times in CSV."""
    profiles: dict[str, ProfileSettings] = {}
    profile_files: Annotated[list[FilePath], ONE_OR_MORE] = []
    """Each holds one profile, which is called as the file is, less its suffix."""
    enterprise: Enterprise = DEFAULT_ENTERPRISE
    """The Private Enterprise Number of the mediator's own elements."""
    observation_domains: DomainRange = DomainRange()
    """The range that generated domains come from."""
    journal: JournalSettings = JournalSettings()
    history: HistorySettings | None = None
    """Absent: a record is forgotten once every output has it."""
    limits: Limits = Limits()
    admin: AdminSettings | None = None
    """Absent: no admin server."""
    log: LogSettings = LogSettings()
    dtpdia: DtpDiaSettings = DtpDiaSettings()
    degraded_for: Interval = 300
    """How long health stays degraded after records were lost, refused or stalled."""
    shutdown_timeout: Interval = 5
    """How long a stop may spend on delivering."""

    @property
    def shows_latest(self) -> bool:
        """Whether anything asks for the meters' latest readings."""
        return bool(self.admin) or any(each.home_assistant for each in self.outputs)
