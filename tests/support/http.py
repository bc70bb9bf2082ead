"""An HTTP server that keeps what it takes, and a client that uses no proxy."""

import contextlib
import http.server
import re
import threading
import time
import urllib.parse
import urllib.request
from typing import NamedTuple

from tests.support.tools import free_port

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, form=None, headers=None):
    body = None if form is None else urllib.parse.urlencode(form).encode()
    with OPENER.open(urllib.request.Request(url, body, headers or {}), timeout=30) as response:
        return response.read().decode()


class Request(NamedTuple):
    target: str
    headers: dict
    body: bytes
    status: int
    time: float


class WebServer:
    """`answer` is given a body, and returns a status; or a status, headers and a body."""

    def __init__(self, answer=lambda body: 204, tls=None):
        self.answer, self.requests, self.port = answer, [], free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        owner = self

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                answer = owner.answer(body)
                status, headers, text = (answer, {}, b"") if isinstance(answer, int) else answer
                now = time.monotonic()
                owner.requests.append(Request(self.path, dict(self.headers), body, status, now))
                self.send_response_only(status)
                for name, value in ({"Content-Length": len(text)} | headers).items():
                    if value is not None:
                        self.send_header(name, value)
                self.end_headers()
                self.wfile.write(text)

            do_GET = do_POST  # noqa: N815

            def handle(self):
                with contextlib.suppress(OSError):
                    super().handle()

        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def taken(self):
        return b"".join(each.body for each in list(self.requests) if each.status < 300)

    @property
    def numbers(self):
        """Of the COUNT records in the JSON lines that it has taken."""
        return numbers_in(self.taken)

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


def influx(server, **keys):
    """Return an output that sends this server line protocol."""
    return {"url": f"{server.url}/write", "format": "influx"} | keys


PORTAL = 200, {"Content-Type": "text/html"}, b"<!DOCTYPE html><html><title>Top up</title></html>"


def numbers_in(body):
    """Of the COUNT records in JSON lines, or in line protocol."""
    return [int(each) for each in re.findall(rb" n=(\d+)", body)] + [
        int(each, 16) for each in re.findall(rb'"32473/1":"(\w+)"', body)
    ]
