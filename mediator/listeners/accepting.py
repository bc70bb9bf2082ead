"""Accepting connections on a port."""

import asyncio
import socket
from abc import abstractmethod

from mediator.listeners.network import NetworkListener, sender_address
from mediator.system.causes import in_words
from mediator.system.sockets import reset_at_close


class AcceptingListener(NetworkListener):
    """Listens on a port, and offers each new connection to its subclass."""

    _accept_timer: asyncio.TimerHandle | None = None

    def open(self) -> None:
        self.reload()
        self._loop = asyncio.get_running_loop()
        self._socket = self.bind()
        try:
            self._socket.listen(1024)
        except OSError:
            self.unbind(self._socket)
            raise
        self._listen()

    def prepare(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)

    @abstractmethod
    def _admits(self, sender: tuple[str, int]) -> bool:
        """Make room for a new connection, or else report why it is refused."""

    @abstractmethod
    def _adopt(self, sock: socket.socket, sender: tuple[str, int]) -> None:
        """Start to serve a connection. Raises OSError."""

    def _is_busy(self) -> bool:
        """Tell whether new connections had better wait a moment than be judged now."""
        return False

    def _listen(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._accept)

    def _pause(self, seconds: float) -> None:
        """Let new connections wait in the kernel for a while."""
        self._stop_accepting()
        self._accept_timer = self._loop.call_later(seconds, self._listen)

    def _stop_accepting(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        if self._accept_timer:
            self._accept_timer.cancel()

    def _accept(self) -> None:
        for _ in range(64):
            if self._is_busy():
                self._pause(0.05)
                return
            try:
                sock, peer = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:  # We are out of descriptors, and waiting beats spinning.
                self.sink.refuse("unknown", "accept_failed", in_words(error))
                self._pause(1)
                return
            address = sender_address(peer[0], peer[3] if len(peer) > 2 else 0)
            try:
                if self._admits(sender := (address, peer[1])):
                    self._adopt(sock, sender)
                    continue
                reset_at_close(sock)
            except OSError as error:
                self.sink.refuse(address, "connection_lost", error)
            sock.close()
