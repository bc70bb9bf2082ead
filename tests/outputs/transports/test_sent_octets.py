"""An output's count of sent octets, against what a proxy on the way has seen."""

import contextlib
import select
import socket
import threading

import pytest
import trustme

from mediator.system.sockets import Odometer
from tests.support.messages import COUNTED, bulk, template
from tests.support.mosquitto import Broker
from tests.support.posting import start_http
from tests.support.tools import free_port, wait_for


class Tap:
    """Passes connections on to a port on loopback, one at a time, and counts what the client sends."""

    def __init__(self, port):
        self._server, self._target = socket.create_server(("127.0.0.1", 0)), ("127.0.0.1", port)
        self.port, self.octets = self._server.getsockname()[1], 0
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                with (
                    self._server.accept()[0] as near,
                    socket.create_connection(self._target) as far,
                ):
                    self._join(near, far)

    def _join(self, near, far):
        while octets := (ready := select.select([near, far], [], [])[0][0]).recv(65536):
            self.octets += len(octets) * (ready is near)
            (far if ready is near else near).sendall(octets)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


def certified(folder):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    certificate.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return folder / "server.pem", {"tls": {"ca": str(folder / "ca.pem")}}


def assert_all_is_counted(start, url, port, keys):
    """A batch ends its connection, so the goodbye is counted too."""
    with contextlib.closing(Tap(port)) as tap:
        daemon = start(keys | {"url": url.format(tap.port), "batch": "100ms"}, **COUNTED)
        daemon.send(template(), bulk(0))
        daemon.wait_received(2)
        daemon.wait_delivered()
        wait_for(lambda: daemon.output()["state"] == "waiting")
        assert wait_for(lambda: daemon.output()["sentBytes"] == tap.octets > 0)


@pytest.mark.needs("mosquitto")
def test_mqtt_counts_its_tls_and_its_login(start, tmp_path):
    (pem, keys), port = certified(tmp_path), free_port()
    more = f"listener {port} 127.0.0.1\nallow_anonymous true\ncertfile {pem}\nkeyfile {pem}\n"
    with Broker(tmp_path, more).running():
        assert_all_is_counted(start, "mqtts://127.0.0.1:{}", port, keys)


@pytest.mark.slow
def test_postgresql_counts_its_tls_and_its_login(start, postgres):
    pem, keys = certified(postgres.folder)
    postgres.own(pem)
    pem.chmod(0o600)
    postgres.kill()
    postgres.start("ssl=on", f"ssl_cert_file={pem}", f"ssl_key_file={pem}")
    url = "postgresql://gateway@127.0.0.1:{}/meters"
    assert_all_is_counted(start, url, postgres.port, postgres.output | keys)


def test_what_the_kernel_has_yet_to_send_counts_and_a_unix_socket_has_the_estimate():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as sock:
            sock.setblocking(False)
            odometer, written = Odometer(), sock.send(bytes(2**24))
            odometer.expect(7)
            odometer.look(sock)
        odometer.look(sock)
    assert (odometer.take(), odometer.take()) == (written, 0)
    with socket.socket(socket.AF_UNIX) as sock:
        (odometer := Odometer()).expect(7)
        odometer.look(sock)
    assert odometer.take() == 7


def test_https_counts_its_tls(start, tmp_path):
    pem, keys = certified(tmp_path)
    server = start_http(
        start,
        (tmp_path / "out.json").as_uri(),
        listener={"tls": {"cert": str(pem)}, "protocol": "ipfix"},
    )
    with contextlib.closing(Tap(server.port)) as tap:
        output = {"url": f"https://127.0.0.1:{tap.port}", "format": "ipfix"}
        daemon = start(keys | output, **COUNTED)
        daemon.send(template(), bulk(0), bulk(50))
        daemon.wait_received(3)
        daemon.wait_delivered()
        # Nobody asks the kernel about the few octets that close a connection.
        assert wait_for(lambda: 0 <= tap.octets - daemon.output()["sentBytes"] < 200 < tap.octets)
