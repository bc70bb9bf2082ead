"""One item of `outputs` in the configuration."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import StringConstraints, model_validator

from mediator.notation.endpoint import Endpoint
from mediator.notation.settings import (
    ONE_OR_MORE,
    Interval,
    KeyMistakesError,
    choices_schema,
    from_text,
    one_of,
    suggestion,
)
from mediator.outputs.formats import FORMATS
from mediator.outputs.options import Options
from mediator.outputs.transports import TRANSPORTS

_DTPDIA_PORT = 3489
_BY_SUFFIX = {
    "json": "json",
    "jsonl": "json",
    "ndjson": "json",
    "senml": "senml+json",
    "senmlc": "senml+cbor",
}


def _parse_url(text: str) -> Endpoint:
    endpoint = Endpoint.parse(text)
    if endpoint.scheme not in TRANSPORTS:
        raise ValueError(
            f"an output's URL cannot start with {endpoint.scheme}:; {suggestion(endpoint.scheme, TRANSPORTS)}"
        )
    return endpoint


Url = Annotated[Endpoint, from_text(_parse_url)]


class OutputSettings(Options):
    name: Annotated[str, StringConstraints(pattern=r"^\w[\w .-]{0,63}$")]
    """Names the output's cursor in the store."""
    url: Url
    format: Annotated[str, one_of(FORMATS), choices_schema(FORMATS)] | None = None
    """Default: json for stdout, MQTT and files named *.json or *.jsonl; else ipfix."""
    failover: Annotated[list[Url], ONE_OR_MORE] = []
    """Used in turn while `url` is down."""
    balance: Annotated[list[Url], ONE_OR_MORE] = []
    """Further collectors, which share the meters with `url`."""
    reconnect: Interval | None = None
    """Between attempts. Default: 60s, or 5s for udp, file and stdout."""

    @property
    def format_name(self) -> str:
        suffix = self.url.path.rpartition(".")[2].lower() if self.url.scheme == "file" else ""
        return self.format or _BY_SUFFIX.get(suffix) or TRANSPORTS[self.url.scheme].format

    @property
    def urls(self) -> list[Endpoint]:
        return [self.url, *self.balance, *self.failover]

    def with_port(self, endpoint: Endpoint) -> Endpoint:
        default = _DTPDIA_PORT if self.format == "dtpdia" else TRANSPORTS[endpoint.scheme].port
        return replace(endpoint, port=endpoint.port or default)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        session = FORMATS[self.format_name]
        applicable = {"timeout", *session.keys}
        mistakes = []
        for key, endpoints in (
            ("url", [self.url]),
            ("balance", self.balance),
            ("failover", self.failover),
        ):
            for endpoint in endpoints:
                transport = TRANSPORTS[endpoint.scheme]
                applicable |= transport.keys
                mistakes += [
                    (key if k == "url" else k, m) for k, m in transport.mistakes(endpoint, self)
                ]
                if session.schemes and endpoint.scheme not in session.schemes:
                    schemes = ", ".join(sorted(session.schemes))
                    mistakes.append((key, f"format {self.format_name} goes only over {schemes}"))
        for key in sorted(self.model_fields_set & Options.model_fields.keys() - applicable):
            users = [name for name, each in TRANSPORTS.items() if key in each.keys]
            users += [name for name, each in FORMATS.items() if key in each.keys]
            mistakes.append((key, f"this applies only to {', '.join(users)} outputs"))
        if len(set(self.urls)) < len(self.urls):
            mistakes.append(("balance" if self.balance else "failover", "a URL is given twice"))
        if self.tls and self.tls.key and not self.tls.cert:
            mistakes.append(("tls", "key needs cert too"))
        if self.tls and self.tls.server_name and all(url.scheme != "tls" for url in self.urls):
            mistakes.append(("tls", "server_name applies only to tls outputs"))
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self
