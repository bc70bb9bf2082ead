"""Special brokers: one of MQTT 3.1.1 that misbehaves on request, and one with TLS and a login."""

import contextlib
import socketserver
import threading
import time

import trustme

from tests.support.http import numbers_in
from tests.support.mosquitto import Broker
from tests.support.tools import free_port, output_of

_CONNECT, _PUBLISH, _SUBSCRIBE = 1, 3, 8


class OldBroker:
    """It hangs up at each message for which `refuses` is true, and says `then` after its CONNACK.
    To MQTT 5 it answers `to_five`, and hangs up."""

    def __init__(self, refuses=lambda topic, payload: False, then=b"", to_five=b"\x20\2\0\1"):
        self.refuses, self.then, self._to_five = refuses, then, to_five
        self.dialled, self.taken, port = [], [], free_port()
        self.url, owner = f"mqtt://127.0.0.1:{port}", self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                owner.dialled.append(time.monotonic())
                with contextlib.suppress(OSError, IndexError):
                    while owner._answer(*read_packet(self.rfile), self.wfile.write):
                        pass

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", port), Handler)
        self._server.daemon_threads = True

    def _answer(self, kind, body, say):
        if kind == _CONNECT:
            say(self._to_five if body[6] == 5 else b"\x20\2\0\0" + self.then)
            return body[6] != 5
        if kind == _SUBSCRIBE:
            say(b"\x90\4" + body[:2] + bytes(2))
        if kind == _PUBLISH:
            end = 2 + int.from_bytes(body[:2])
            if self.refuses(body[2:end], body[end + 2 :]):
                return False
            self.taken.append(body[end + 2 :])
            say(b"\x40\2" + body[end : end + 2])
        return True

    @property
    def numbers(self):
        return numbers_in(b"".join(self.taken))

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def read_packet(stream):
    kind, length = stream.read(1)[0] >> 4, 0
    for shift in range(0, 28, 7):
        length |= ((octet := stream.read(1)[0]) & 0x7F) << shift
        if octet < 0x80:
            break
    return kind, stream.read(length)


def secure_broker(folder, username, password):
    """Return a Mosquitto with a second port that wants TLS and this login, and that port's `url`
    and `tls`."""
    ca, port = trustme.CA(), free_port()
    ca.cert_pem.write_to_path(folder / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "broker.pem")
    output_of("mosquitto_passwd", "-b", "-c", folder / "passwords", username, password)
    files = f"certfile {folder}/broker.pem\nkeyfile {folder}/broker.pem\n"
    files += f"password_file {folder}/passwords\n"
    broker = Broker(folder, f"listener {port} 127.0.0.1\nallow_anonymous false\n{files}")
    return broker, {"url": f"mqtts://127.0.0.1:{port}", "tls": {"ca": str(folder / "ca.pem")}}
