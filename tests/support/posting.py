"""Senders for the HTTP listener: Python's own client, and a bare socket."""

import http.client
import socket
from typing import NamedTuple

from tests.support.tools import free_port

TOKENS = {"barn": "barn-0123456789abcdef0123", "mill": "mill-0123456789abcdef0123"}


class Answer(NamedTuple):
    status: int
    text: str
    headers: dict


def write_tokens(path, tokens=TOKENS):
    path.write_text("".join(f"{name}:{token}\n" for name, token in tokens.items()))
    path.chmod(0o600)
    return str(path)


def start_http(start, *outputs, **config):
    """The daemon's `port` is that of the listener, which speaks TLS if it is given `tls`."""
    port, listener = free_port(), config.pop("listener", {})
    url = f"{'https' if 'tls' in listener else 'http'}://127.0.0.1:{port}"
    daemon = start(*outputs, listener={"url": url} | listener, **config)
    daemon.port = port
    return daemon


def head(length, token=None, *more):
    lines = ["POST / HTTP/1.1", "Host: gateway", *more]
    lines += [f"Content-Length: {length}"] * (length is not None)
    lines += [f"Authorization: Bearer {token}"] * bool(token)
    return "\r\n".join([*lines, "", ""]).encode()


class Sender:
    """One connection from 127.0.1.n. It never dials again, so a test sees when it is closed."""

    def __init__(self, port, token=None, meter=1, tls=None):
        self.token = token
        self.sock = socket.create_connection(("127.0.0.1", port), 60, (f"127.0.1.{meter}", 0))
        if tls:
            self.sock = tls.wrap_socket(self.sock, server_hostname="127.0.0.1")

    def post(self, body, encoding=None):
        more = [f"Content-Encoding: {encoding}"] * bool(encoding)
        return self.ask(head(len(body), self.token, *more) + body)

    def ask(self, octets=b""):
        self.sock.sendall(octets)
        with http.client.HTTPResponse(self.sock) as answer:
            answer.begin()
            return Answer(answer.status, answer.read().decode(), dict(answer.headers))

    def rest(self):
        """Return all that comes until the listener closes the connection."""
        octets = b""
        try:
            while more := self.sock.recv(4096):
                octets += more
        except ConnectionResetError:
            pass
        return octets
