"""A NAT on loopback that forgets its one meter between any two records of data."""

import contextlib
import selectors
import socket
import threading

_APPLICATION_DATA = 23


class Nat:
    """The meter sends to `port`. What is sent to a port that the NAT has forgotten is lost."""

    def __init__(self, to_port, lose_answers=0):
        self._to_port, self._to_lose = to_port, lose_answers
        self._selector, self._is_over = selectors.DefaultSelector(), False
        self._inside = self._open("127.0.0.1")
        self._outside = self._meter = None
        self._forgotten = []
        self.port = self._inside.getsockname()[1]
        self.address = "127.0.1.1"
        """The next record of data leaves from here."""
        self.moves = 0
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_over = True
        self._thread.join()
        for each in filter(None, [self._inside, self._outside, *self._forgotten, self._selector]):
            each.close()

    def _open(self, address):
        sock = socket.socket(type=socket.SOCK_DGRAM)
        sock.bind((address, 0))
        self._selector.register(sock, selectors.EVENT_READ)
        return sock

    def _run(self):
        while not self._is_over:
            for key, _ in self._selector.select(0.05):
                with contextlib.suppress(ConnectionError):
                    datagram, sender = key.fileobj.recvfrom(65535)
                    if key.fileobj is self._inside:
                        self._meter = sender
                        self._send_out(datagram)
                    elif datagram[0] == _APPLICATION_DATA and self._to_lose:
                        self._to_lose -= 1
                    elif key.fileobj is self._outside:
                        self._inside.sendto(datagram, self._meter)

    def _send_out(self, datagram):
        if self._outside and datagram[0] == _APPLICATION_DATA:
            self._forgotten.append(self._outside)  # It stays bound, so no port comes twice.
            self._outside = None
            self.moves += 1
        self._outside = self._outside or self._open(self.address)
        self._outside.sendto(datagram, ("127.0.0.1", self._to_port))
