"""Keys, certificates and motes for the DTLS tests. `Mote` imports the mediator's own client."""

import contextlib
import ctypes
import hashlib
import socket
import subprocess

import trustme
from cryptography import x509

from mediator.dtls import records
from mediator.dtls.connection import ClientConnection
from mediator.dtls.context import MOTE_SUITES, PSK_SUITES, Context
from mediator.dtls.errors import PeerClosedError
from mediator.dtls.trust import Files
from tests.support.tools import free_port, running

BY_KEY = Context(PSK_SUITES, Files(), is_server=False)


def key_of(name):
    return hashlib.sha256(name.encode()).digest()[:16]


def write_keys(path, *names):
    path.write_text("".join(f"{name}:{key_of(name).hex()}\n" for name in names))
    path.chmod(0o600)
    return str(path)


class Authority:
    def __init__(self, folder, name="ca", ca=None):
        self.folder, self.path, self._ca = folder, folder / f"{name}.pem", ca or trustme.CA()
        self._ca.cert_pem.write_to_path(self.path)

    def child(self, name):
        return Authority(self.folder, name, self._ca.create_child_ca())

    def issue(self, name, *identities, **options):
        path = self.folder / f"{name}.pem"
        made = self._ca.issue_cert(*identities or [name], **options)
        made.private_key_and_cert_chain_pem.write_to_path(path)
        path.chmod(0o600)
        return path

    def tls(self):
        return {"cert": str(self.issue("gateway", "127.0.0.1")), "ca": str(self.path)}


def serial_of(path):
    return f"{x509.load_pem_x509_certificate(path.read_bytes()).serial_number:X}"


def start_secure(start, tmp_path, *outputs, scheme="dtls", names=("mote1", "mote2"), **config):
    """The daemon's `port` is that of the secure listener."""
    port = free_port()
    listener = {"url": f"{scheme}://[::]:{port}", "psk_file": write_keys(tmp_path / "keys", *names)}
    daemon = start(*outputs, listener=listener | config.pop("listener", {}), **config)
    daemon.port = port
    return daemon


@contextlib.contextmanager
def weak_generator():
    """Meanwhile, OpenSSL's random octets in this process are always the same."""
    crypto = ctypes.CDLL("libcrypto.so.3")

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
    def fill(room, count):
        ctypes.memset(room, 7, count)
        return 1

    method = (ctypes.c_void_p * 6)(None, ctypes.cast(fill, ctypes.c_void_p))  # a RAND_METHOD
    crypto.RAND_set_rand_method(method)
    try:
        yield
    finally:
        crypto.RAND_set_rand_method(None)


class Mote:
    """On the project's own client, for the tests that must hold each datagram in their hands."""

    def __init__(self, port, name="mote1", key=None, cert=None, meter=1, sock=None, to="127.0.0.1"):
        self.sock = sock or socket.socket(type=socket.SOCK_DGRAM)
        if not sock:
            self.sock.bind((f"127.0.1.{meter}", 0))
            self.sock.connect((to, port))
        context = Context(MOTE_SUITES, Files(cert), is_server=False) if cert else BY_KEY
        self.connection = ClientConnection(context, 1200)
        if not cert:
            self.connection.use_key(name.encode(), key or key_of(name))
        self.sent = []

    def flush(self):
        for datagram in self.connection.datagrams():
            self.sent.append(datagram)
            self.sock.send(datagram)

    def step(self, seconds=0.2):
        """Send a flight, and take in one datagram."""
        if not self.sent:
            self.connection.shake()
        self.connection.repeat_if_due()
        self.flush()
        self.sock.settimeout(seconds)
        with contextlib.suppress(TimeoutError):
            for record in records.split(self.sock.recv(65535)):
                self.connection.shake(record)

    def shake(self, steps=300):
        for _ in range(steps):
            self.step()
            if self.connection.is_open:
                return self
        raise TimeoutError

    def seal(self, content):
        self.connection.write(content)
        return b"".join(self.connection.datagrams())

    def send(self, *contents):
        for content in contents:
            self.sock.send(self.seal(content))
        return self

    def recv(self, seconds=30):
        self.sock.settimeout(seconds)
        return b"".join(map(self.connection.read, records.split(self.sock.recv(65535))))

    def is_told_to_go(self):
        try:
            self.recv()
        except PeerClosedError:
            return True
        return False


@contextlib.contextmanager
def talking(*command, log):
    """A client that sends what it is given. Yields its input."""
    with (
        open(log, "wb") as output,
        running(*command, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0) as client,
    ):
        yield client.stdin


def s_client(port, *options, name=None, host="127.0.0.1"):
    by_key = ("-psk_identity", name, "-psk", key_of(name).hex()) if name else ()
    address = f"{host}:{port}"
    return "openssl", "s_client", "-dtls1_2", "-nocommands", "-connect", address, *by_key, *options
