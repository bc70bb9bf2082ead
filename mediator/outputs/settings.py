"""One item of `outputs` in the configuration."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from mediator.notation.dates import Moment
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark, all_keys, misplaced
from mediator.notation.settings import (
    ONE_OR_MORE,
    Interval,
    KeyMistakesError,
    Settings,
    choices_schema,
    from_text,
    one_of,
    suggestion,
)
from mediator.outputs.formats import FORMATS
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from mediator.outputs.transports import TRANSPORTS
from mediator.outputs.transports.packing import false_suffix, packing_of

_EXAMPLE = "tcp://collector.example:4739"
_PARTS = [(name, each.Keys) for table in (TRANSPORTS, FORMATS) for name, each in table.items()]
_BY_SUFFIX = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes}


def _parse_url(text: str) -> Endpoint:
    endpoint = Endpoint.parse(text, _EXAMPLE)
    if endpoint.scheme not in TRANSPORTS and ":" not in text:  # it may be a piece of a password
        raise ValueError(f"this is not a URL, such as {_EXAMPLE}")
    if endpoint.scheme not in TRANSPORTS:
        raise ValueError(
            f"an output's URL cannot start with {endpoint.scheme}:; {suggestion(endpoint.scheme, TRANSPORTS)}"
        )
    return endpoint


def _is_packed(url: Endpoint) -> bool:
    return url.scheme == "file" and packing_of(url.path) is not None


Url = Annotated[Endpoint, from_text(_parse_url)]


def _parse_every(text: str) -> str:
    from mediator.outputs.reduction.intervals import Every  # noqa: PLC0415

    Every.parse(text)
    return text


def _amounts(value: object) -> object:
    if not isinstance(value, dict) or not value:
        raise ValueError("give each reading with its amount, as in {flow: 0.5, energy: 0}")
    return value


Amounts = Annotated[
    dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]], BeforeValidator(_amounts)
]


class _Common(Settings):
    name: Annotated[str, StringConstraints(pattern=r"^\w[\w .-]*$", max_length=64)]
    """Names the output's cursor in the store."""
    url: Url
    format: Annotated[str, one_of(FORMATS), choices_schema(FORMATS)] | None = None
    """Default: json for stdout, MQTT and HTTP; for a file, what its name says; else ipfix."""
    failover: Annotated[list[Url], ONE_OR_MORE] = []
    """Used in turn while `url` is down."""
    balance: Annotated[list[Url], ONE_OR_MORE] = []
    """Further collectors, which share the meters with `url`."""
    only: (
        Annotated[list[Annotated[str, from_text(str.strip)]], ONE_OR_MORE, Field(min_length=1)]
        | None
    ) = None
    """The prefixes, identities or names of the meters that it gets. Default: all."""
    start: Annotated[Moment, from_text(Moment.parse)] | None = None
    """A new output is also sent the history from this date on, or from so long ago, such as 30d."""
    batch: Interval | None = None
    """Records wait for up to so long, and then leave together. No connection stays open meanwhile."""
    urgent: Annotated[list[Annotated[str, from_text(str.strip)]], ONE_OR_MORE] = []
    """A change of one of these readings leaves at once, despite batch, every and on_change."""
    every: Annotated[str, from_text(_parse_every)] | None = None
    """Send one row for each meter, reading and interval, such as 15m, 1d or month, as export does."""
    on_change: Amounts | None = None
    """Send a record only if one of these readings has changed by more than its amount."""
    at_least_every: Interval | None = None
    """With on_change, a meter's next record after so long is sent though nothing has changed."""
    reconnect: Interval | None = None
    """The shortest wait between attempts. Default: 60s, or 5s for udp, dtls, file, stdout and http."""
    reconnect_max: Interval = 300
    """While attempts fail, each wait is a quarter longer than the last, up to this. Default: 5m, or
    `batch` if that is longer, up to 1h."""


class OutputSettings(all_keys((keys for _, keys in _PARTS), _Common), _Common):  # type: ignore[misc]
    @classmethod
    def keys_for(cls, item: Mapping[str, Any]) -> list[str]:
        deciding = {
            key: item[key] for key in ("url", "format", "failover", "balance") if key in item
        }
        try:
            common = _Common.model_validate({"name": "any", **deciding})
        except ValueError:
            return super().keys_for(item)
        parts = cls.model_construct(**dict(common))._parts()
        own = (key for keys in parts for key in type(keys).model_fields)
        return list(dict.fromkeys((*_Common.model_fields, *own)))

    @property
    def format_name(self) -> str:
        if self.format or self._is_ipfix_despite_its_name:
            return self.format or "ipfix"
        return _BY_SUFFIX.get(self._suffix) or TRANSPORTS[self.url.scheme].format

    @property
    def encoder(self) -> type[Encoder]:
        is_readings = self.format_name == "ipfix" and self.records == "readings"
        return ReadingsEncoder if is_readings else FORMATS[self.format_name]

    @property
    def is_reduced(self) -> bool:
        return bool(self.every or self.on_change)

    @property
    def longest_wait(self) -> float:
        """Return `reconnect_max`. Whoever lets records wait for a batch pays for each attempt."""
        if "reconnect_max" in self.model_fields_set:
            return float(self.reconnect_max)
        return float(max(self.reconnect_max, min(self.batch or 0, 3600)))

    @property
    def _suffix(self) -> str:
        """Return the suffix of a file's name that may tell its format, as csv in x.csv.gz."""
        name = self.url.path.rpartition(".")[0] if _is_packed(self.url) else self.url.path
        return name.rpartition(".")[2].lower() if self.url.scheme == "file" else ""

    @property
    def _is_ipfix_despite_its_name(self) -> bool:
        """Release 1.1 wrote IPFIX to x.csv, and 1.2 to any x.gz or x.xz. A configuration that counts
        on that, with keys for IPFIX or a collector beside the file, must still load."""
        if self.format or self._suffix not in _BY_SUFFIX:
            return False
        given = self.model_fields_set & FORMATS["ipfix"].Keys.model_fields.keys()
        if _is_packed(self.url):
            return bool(given) or any(url.scheme != "file" for url in self.urls)
        return self._suffix == "csv" and bool(given - {"records"})

    @property
    def urls(self) -> list[Endpoint]:
        return [url for _, url in self._keyed_urls()]

    def with_port(self, endpoint: Endpoint) -> Endpoint:
        default = FORMATS[self.format_name].port or TRANSPORTS[endpoint.scheme].port
        return replace(endpoint, port=endpoint.port or default)

    def _keyed_urls(self) -> Iterator[tuple[str, Endpoint]]:
        yield "url", self.url
        yield from (("balance", url) for url in self.balance)
        yield from (("failover", url) for url in self.failover)

    def _parts(self) -> list[OwnKeys]:
        transports = dict.fromkeys(TRANSPORTS[url.scheme].Keys for url in self.urls)
        return [
            *(keys.among(self) for keys in transports),
            FORMATS[self.format_name].Keys.among(self),
        ]

    def warnings(self) -> Iterator[Remark]:
        for key, url in self._keyed_urls():
            transport = TRANSPORTS[url.scheme]
            for at, text in transport.warnings(url, transport.Keys.among(self)):
                yield key if at == "url" else at, text
            if url.scheme == "file" and (suffix := false_suffix(url.path)):
                truth = f"{self.format_name} under {packing_of(url.path) or 'no compression'}"
                remedy = "end its name in just .gz or .xz, as in readings.csv.gz"
                yield key, f"this file gets {truth}, despite {suffix}; {remedy}"
            if url.may_hold_login:
                yield (
                    key,
                    "what follows the first / is a path; for a login, use username and password_file",
                )
            if url.path.endswith("/write") and transport.takes_bodies and not self.format:
                yield key, "this gets JSON; for InfluxDB or VictoriaMetrics, add format: influx"
        for keys in self._parts():
            yield from keys.warnings()
        if self.batch and self.format_name == "tinyipfix" and not self.concentrate:
            cause = "each batch comes from new ports, so the next gateway takes each meter for a new one"
            yield "batch", f"{cause}; add concentrate: true"
        if self._is_ipfix_despite_its_name:
            cause = "keys for IPFIX are given"
            if any(url.scheme != "file" for url in self.urls):
                cause = "keys or URLs for IPFIX are given"
            remedy = f"drop them for {_BY_SUFFIX[self._suffix].upper()}"
            yield "url", f"this file gets IPFIX, since {cause}; {remedy}"

    def _reduction_mistakes(self) -> Iterator[Remark]:
        if self.at_least_every and not self.on_change:
            yield "at_least_every", "this needs on_change; without that, no record is held back"
        if not self.every:
            return
        if self.home_assistant:
            yield "every", "Home Assistant would take a row for the present value; use on_change"
        if self.format_name == "ipfix" and self.encoder is not ReadingsEncoder:
            yield "every", "records as they were sent cannot hold a summary; add records: readings"
        elif self.format_name in ("tinyipfix", "dtpdia"):
            remedy = "use on_change, or another format"
            yield "every", f"format {self.format_name} cannot express a summary; {remedy}"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        encoder, parts = self.encoder, self._parts()
        mistakes = []
        for key, url in self._keyed_urls():
            transport = TRANSPORTS[url.scheme]
            found = transport.mistakes(url, transport.Keys.among(self))
            mistakes += [(key if at == "url" else at, text) for at, text in found]
            if encoder.schemes and url.scheme not in encoder.schemes:
                listed = ", ".join(sorted(encoder.schemes))
                mistakes.append((key, f"format {self.format_name} goes only over {listed}"))
            elif transport.has_one_format and self.format_name != transport.format:
                mistakes.append((key, f"{url.scheme} takes only the format {transport.format}"))
            elif transport.takes_bodies and not encoder.media_type:
                listed = ", ".join(name for name, each in FORMATS.items() if each.media_type)
                mistakes.append((key, f"{url.scheme} takes only the formats {listed}"))
            if self.batch and not (transport.has_connection or _is_packed(url)):
                cause = f"a {url.scheme} output has no connection that this could spare"
                if url.scheme == "file":
                    cause += "; only a compressed file takes it, whose name ends in .gz or .xz"
                mistakes.append(("batch", cause))
            mistakes += [(key, text) for text in encoder.url_mistakes(url)]
        for keys in parts:
            mistakes += keys.mistakes({url.scheme for url in self.urls})
        mistakes += misplaced(self, _PARTS, parts, "outputs")
        if self.urgent and not (self.batch or self.is_reduced):
            cause = "without those, every record leaves at once"
            mistakes.append(("urgent", f"this needs batch, every or on_change; {cause}"))
        if self.batch and self.home_assistant:
            mistakes.append(("batch", "home_assistant needs a connection that stays open"))
        mistakes += self._reduction_mistakes()
        if len(set(self.urls)) < len(self.urls):
            mistakes.append(("balance" if self.balance else "failover", "a URL is given twice"))
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self
