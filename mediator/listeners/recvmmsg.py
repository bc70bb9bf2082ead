"""Many datagrams with one system call, which Python's socket module does not offer."""

import ctypes
import errno
import mmap
import os
import socket
import struct
import sys

SLOTS = 64
_NAME = 28  # This is the size of struct sockaddr_in6.
_IPV4 = socket.AF_INET.to_bytes(2, sys.byteorder)
_MAPPED = bytes(10) + b"\xff\xff"
_STRIDE = 65536 + 64  # It is off a power of two, so that slots do not fight over cache lines.


class _Vector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Header(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("vectors", ctypes.c_void_p),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    _fields_ = (("header", _Header), ("length", ctypes.c_uint32))


_recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg
_recvmmsg.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_void_p)


class Receiver:
    """For one socket. Only the pages that datagrams touch take memory."""

    def __init__(self, sock: socket.socket) -> None:
        self._descriptor = sock.fileno()
        self._data = mmap.mmap(-1, SLOTS * _STRIDE, flags=mmap.MAP_PRIVATE)
        self._names = bytearray(SLOTS * _NAME)
        self._vectors, self._messages = (_Vector * SLOTS)(), (_Message * SLOTS)()
        data = ctypes.addressof(ctypes.c_char.from_buffer(self._data))
        names = ctypes.addressof(ctypes.c_char.from_buffer(self._names))
        for slot, (vector, message) in enumerate(zip(self._vectors, self._messages, strict=True)):
            vector.base, vector.length = data + slot * _STRIDE, 65536
            message.header = _Header(names + slot * _NAME, _NAME, ctypes.addressof(vector), 1)
        words = memoryview(self._messages).cast("B").cast("I")
        self._lengths = words[_Message.length.offset // 4 :: ctypes.sizeof(_Message) // 4]
        self._starts = list(range(0, SLOTS * _STRIDE, _STRIDE))
        self._unpack_names = [
            struct.Struct(f"{_NAME}s" * count).unpack_from for count in range(SLOTS + 1)
        ]

    def receive(self, senders: list[bytes], datagrams: list[bytes]) -> tuple[int, int]:
        """Append what waits, each sender as its raw socket address. Returns count and octets."""
        count = _recvmmsg(self._descriptor, self._messages, SLOTS, socket.MSG_DONTWAIT, None)
        if count < 0:
            if (number := ctypes.get_errno()) in (errno.EAGAIN, errno.EINTR):
                return 0, 0
            raise OSError(number, os.strerror(number))
        data, lengths = self._data, self._lengths[:count].tolist()
        senders += self._unpack_names[count](self._names)
        datagrams += [data[at : at + size] for at, size in zip(self._starts, lengths, strict=False)]
        return count, sum(lengths)


_ports: dict[int, int] = {}
"""Most meters send from one port, and so they share one object for its number."""


def read_name(name: bytes) -> tuple[str, int, int]:
    """Return host, port and interface index. An IPv4-mapped host is given as IPv4."""
    port = name[2] << 8 | name[3]
    port = _ports.setdefault(port, port)
    if name.startswith(_IPV4):
        return socket.inet_ntoa(name[4:8]), port, 0
    if name.startswith(_MAPPED, 8):
        return socket.inet_ntoa(name[20:24]), port, 0
    scope = int.from_bytes(name[24:], sys.byteorder)
    return socket.inet_ntop(socket.AF_INET6, name[8:24]), port, scope
