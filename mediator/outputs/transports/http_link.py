"""aiohttp's connections, with a count of all that is written to them."""

import socket
from typing import Any

import aiohttp
from aiohttp.connector import Connection

from mediator.system.sockets import Odometer


class CountingConnector(aiohttp.TCPConnector):
    """Follows its latest socket. That is enough for a client that makes one request at a time."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._watched: object = None
        self._watched_socket: socket.socket | None = None
        self._odometer, self._octets_expected, self._octets_before = Odometer(), 0, 0

    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        connection = await super().connect(*arguments, **options)
        if connection.transport and connection.transport is not self._watched:
            self._octets_before += self._odometer.take()
            self._watched, self._odometer = connection.transport, Odometer()
            self._watched_socket = connection.transport.get_extra_info("socket")
        return connection

    def expect(self, octets: int) -> None:
        """At least so many are written. That counts if the socket closes before the kernel is asked."""
        self._octets_expected += octets

    def look(self) -> None:
        if self._watched_socket:
            self._odometer.look(self._watched_socket)

    def take(self) -> int:
        """Return the octets that are news since the last call."""
        self.look()
        expected = self._octets_expected if self._watched else 0
        octets = max(self._octets_before + self._odometer.take(), expected)
        self._octets_expected = self._octets_before = 0
        return octets
