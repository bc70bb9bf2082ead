"""The URLs of listeners and outputs."""

import contextlib
import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from urllib.parse import parse_qsl, quote, unquote

from mediator.notation.text import has_controls

_URL = re.compile(r"(?P<scheme>[A-Za-z][\w+]*)(?::(?://(?P<host>[^/?]*))?(?P<rest>.*))?", re.DOTALL)
_HOST = re.compile(r"(?:\[(?P<literal>[^\]]+)\]|(?P<name>[\w.-]*))(?::(?P<port>\d+))?")
_WITH_USER = re.compile(r"(?i)(?P<start>postgres(?:ql)?://)(?P<user>[^/:?]*)@(?P<rest>[^@]*)")
_PARAMETER = re.compile(r"[^&;]+")
_HARMLESS = ("db", "rp", "org", "orgID", "bucket", "precision", "consistency", "extra_label")
NO_PASSWORD = "a URL may not hold a password; use password_file or password_env"
_NO_LOGIN = "a URL may not hold a user or password; use username and password_file"


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str = ""
    """With `%interface` where one was given."""
    port: int | None = None
    path: str = ""
    query: tuple[tuple[str, str], ...] = ()
    target: str = ""
    """For HTTP and CoAP: the path and the query as they were written, for they are the server's to read."""
    user: str = ""
    """Only PostgreSQL's URLs may name one, as is usual there."""

    @property
    def may_hold_login(self) -> bool:
        """`user:1234/5678@host` is a valid URL, whose host is `user`."""
        return bool(self.host) and "@" in (self.path if self.target else f"{self.path}{self.query}")

    def __str__(self) -> str:
        if self.may_hold_login:
            return f"{self.scheme}://***@{self.in_full.rpartition('@')[2].partition('?')[0]}"
        start, mark, query = self.in_full.partition("?")
        return start + mark + (_PARAMETER.sub(_hidden, query) if self.target else query)

    @property
    def secrets(self) -> list[str]:
        """The values in an HTTP query that may be secret. Some servers split it at `;` too."""
        query = self.target.partition("?")[2]
        pairs = parse_qsl(query) + parse_qsl(query.replace(";", "&"))
        return [value for key, value in pairs if key not in _HARMLESS]

    @property
    def in_full(self) -> str:
        if not self.host and not self.path and self.port is None:
            return f"{self.scheme}:"
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = "" if self.port is None else f":{self.port}"
        query = "&".join(f"{key}={value}" for key, value in self.query)
        rest = self.target or f"{self.path}{'?' * bool(query)}{query}"
        user = f"{quote(self.user, safe='')}@" if self.user else ""
        return f"{self.scheme}://{user}{host}{port}{rest}"

    @property
    def is_loopback(self) -> bool:
        with contextlib.suppress(ValueError):
            return ipaddress.ip_address(self.host).is_loopback
        return self.host == "localhost"

    @property
    def options(self) -> Mapping[str, str]:
        return dict(self.query)

    @staticmethod
    def parse(text: str, example: str = "udp://[::]:4739") -> "Endpoint":
        """No message repeats a part that may be a secret."""
        if named := _WITH_USER.fullmatch(text.strip()):
            if has_controls(user := unquote(named["user"])):
                raise ValueError("a user's name may not hold control characters")
            return replace(Endpoint.parse(named["start"] + named["rest"], example), user=user)
        try:
            if not re.match(r"\s*\w+://[^/]*@", text):
                return Endpoint._parse(text, example)
        except ValueError:
            if "@" not in text:
                raise
        if text.strip().lower().startswith("postgres"):
            raise ValueError(NO_PASSWORD)
        raise ValueError(_NO_LOGIN)

    @staticmethod
    def _parse(text: str, example: str) -> "Endpoint":
        url = _URL.fullmatch(text.strip())
        if not url or has_controls(text.strip()):
            raise ValueError(f"this is not a URL, such as {example}")
        authority = url["host"] or ""
        path, _, query = (url["rest"] or "").partition("?")
        host = _HOST.fullmatch(authority)
        if not host:
            hint = "; an IPv6 address goes in [brackets]" if authority.count(":") > 1 else ""
            raise ValueError(f"what follows the // is not a host and port{hint}")
        port = int(host["port"]) if host["port"] else None
        if port is not None and port > 65535:
            raise ValueError(
                f"port {port} is above 65535" if port < 10**5 else "the port is above 65535"
            )
        if "@" in text and url["host"] is None and not path.startswith("/"):
            raise ValueError(_NO_LOGIN)
        name = _literal(host["literal"]) if host["literal"] else _name(host["name"])
        scheme = url["scheme"].lower()
        target = url["rest"] or "" if scheme in ("http", "https", "coap", "coaps") else ""
        return Endpoint(scheme, name, port, unquote(path), tuple(parse_qsl(query)), target)


def _hidden(parameter: re.Match[str]) -> str:
    key, equals, _ = parameter[0].partition("=")
    return parameter[0] if key in _HARMLESS else f"{key}=***" if equals else "***"


def _literal(text: str) -> str:
    address, _, interface = text.partition("%")
    try:
        address = str(ipaddress.IPv6Address(address))
    except ValueError:
        raise ValueError(f"{address!r} is not an IPv6 address") from None
    # RFC 6874 writes the percent sign as %25; people write it bare.
    interface = interface.removeprefix("25") or interface
    return f"{address}%{interface}" if interface else address


def _name(text: str) -> str:
    try:
        text.encode("idna")
        if re.fullmatch(r"[\d.]+", text) and "." in text.strip("."):
            ipaddress.IPv4Address(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a host name or an address") from None
    return text.lower()
