"""Collectors on real sockets, which misbehave on request."""

import contextlib
import selectors
import socket
import ssl
import struct
import threading
import time

from tests.support.ipfix import Session
from tests.support.tools import free_port, wait_for


class Collector:
    """Octets are parsed when they are asked for, so that a fault in them fails the test."""

    def __init__(self, **options):
        self.streams = []
        self._sessions = []
        self._options = options

    @property
    def records(self):
        return [record for session in self.sessions for record in session.records]

    @property
    def numbers(self):
        return [record.number for record in self.records]

    def wait(self, count):
        wait_for(lambda: sum(len(session.records) for session in self.sessions) >= count)
        return self.records

    @property
    def sessions(self):
        for index, chunks in enumerate(list(self.streams)):
            if index == len(self._sessions):
                self._sessions.append([Session(isinstance(self, UdpCollector), **self._options), 0])
            session, done = self._sessions[index]
            for chunk in (new := chunks[done:]):
                (session.read if session.udp else session.feed)(chunk)
            self._sessions[index][1] += len(new)
        return [session for session, _ in self._sessions]

    @property
    def octets(self):
        return b"".join(chunk for chunks in self.streams for chunk in list(chunks))


class TcpCollector(Collector):
    def __init__(
        self, listening=True, tls=None, host="127.0.0.1", port=None, buffer=None, **options
    ):
        super().__init__(**options)
        self.host, self.port, self.tls, self.buffer = host, port or free_port(), tls, buffer
        self.url = f"{'tls' if tls else 'tcp'}://{host}:{self.port}"
        self.stalled = self.slow = False
        self.sip = 16384
        """What it reads every 40 ms while it is slow."""
        self.reset_after = None
        """Reset the connection once so many more octets have been read."""
        self._lock = threading.RLock()
        self._thread = None
        if listening:
            self.start()

    def start(self):
        self._server = socket.create_server((self.host, self.port))
        if self.buffer:
            self._server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.buffer)
        self._connections = {}
        self._running = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while self._running:
            with selectors.DefaultSelector() as selector:
                with self._lock:
                    for sock in (self._server, *(() if self.stalled else self._connections)):
                        selector.register(sock, selectors.EVENT_READ)
                for key, _ in selector.select(0.02):
                    with self._lock:
                        if key.fileobj is self._server:
                            self._accept()
                        elif key.fileobj in self._connections and not self.stalled:
                            self._read(key.fileobj)

    def _accept(self):
        with contextlib.suppress(OSError):
            sock = self._server.accept()[0]
            sock.settimeout(10)
            sock = self.tls.wrap_socket(sock, server_side=True) if self.tls else sock
            sock.setblocking(False)
            self.streams.append(self._connections.setdefault(sock, []))

    def _read(self, sock):
        time.sleep(0.04 * self.slow)
        try:
            octets = sock.recv(self.reset_after or (self.sip if self.slow else 2**20))
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except OSError:
            octets = b""
        if not octets:
            del self._connections[sock]
            sock.close()
            return False
        self._connections[sock].append(octets)
        if self.reset_after is not None:
            self.reset_after -= len(octets)
            if not self.reset_after:
                self.reset_after = None
                self.reset()
                return False
        return True

    @property
    def open_connections(self):
        return len(self._connections) if self._thread else 0

    def reset(self, shut_down_first=False):
        """As when a collector crashes: what it has not read is gone."""
        with self._lock:
            for sock in self._connections:
                if shut_down_first:
                    sock.shutdown(socket.SHUT_WR)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                sock.close()
            self._connections.clear()

    def hang_up(self):
        """As RFC 7011 section 10.4.4 asks: close our end, and read until the exporter closes."""
        with self._lock:
            old = list(self._connections)
            for sock in old:
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(sock, socket.SHUT_WR)
        wait_for(lambda: not any(sock in self._connections for sock in old))

    def stop(self):
        if self._thread:
            self._running = False
            self._thread.join()
            self._thread = None
            self._server.close()
            for sock in list(self._connections):
                while self._read(sock):
                    pass
                sock.close()


class UdpCollector(Collector):
    def __init__(self, **options):
        super().__init__(**options)
        self.port = free_port()
        self.url = f"udp://127.0.0.1:{self.port}"
        self._by_sender = {}
        self.start()

    def start(self):
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self._socket.bind(("127.0.0.1", self.port))
        self._socket.settimeout(0.02)
        self._running = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while self._running:
            with contextlib.suppress(TimeoutError):
                datagram, sender = self._socket.recvfrom(65535)
                if sender not in self._by_sender:
                    self.streams.append(self._by_sender.setdefault(sender, []))
                self._by_sender[sender].append(datagram)

    def stop(self):
        self._running = False
        self._thread.join()
        self._socket.close()
