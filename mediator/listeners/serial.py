"""A serial line. The device's path is the meter's address."""

import contextlib
import errno
import os
import termios
from typing import Any

import serial

from mediator.listeners import parity
from mediator.listeners.line import Line, LineListener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.text import has_controls

_CHOICES = {
    "bits": ("5", "6", "7", "8"),
    "parity": ("none", "even", "odd"),
    "stop_bits": ("1", "2"),
    "flow": ("none", "rtscts"),
}


class _LineWithParity(Line):
    """A line on which the kernel marks damaged octets. The framer is told where they are."""

    def __init__(self, listener: LineListener, descriptor: int, sender: tuple[str, int]) -> None:
        parity.mark_errors(descriptor)
        self._marks = parity.Marks()
        super().__init__(listener, descriptor, sender)

    def receive(self) -> bytes:
        read = super().receive()
        octets, damaged = self._marks.remove(read)
        if read and not octets:  # Only the start of a mark has come, and the line has not ended.
            raise BlockingIOError
        self.framer.expect_flaws(damaged)
        return octets


class SerialListener(LineListener):
    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = []
        if endpoint.host or not endpoint.path.startswith("/") or has_controls(endpoint.path):
            found.append("this must name a device, as in serial:///dev/ttyUSB0?baud=9600")
        for key, value in endpoint.query:
            if key == "baud":
                if not (value.isdecimal() and 0 < int(value) <= 12_000_000):
                    found.append(f"baud {value!r} is not a speed, such as 9600")
            elif key not in _CHOICES:
                found.append(f"{key!r} is not known; use baud, {', '.join(_CHOICES)}")
            elif value.lower() not in _CHOICES[key]:
                found.append(f"{key} must be one of {', '.join(_CHOICES[key])}")
        return [("url", text) for text in found]

    def open(self) -> None:
        query = self.endpoint.options
        kind = Line if query.get("parity", "none").lower() == "none" else _LineWithParity
        try:
            self._port = serial.Serial(
                self.endpoint.path,
                baudrate=int(query.get("baud", 9600)),
                bytesize=int(query.get("bits", 8)),
                parity=query.get("parity", "none")[0].upper(),
                stopbits=int(query.get("stop_bits", 1)),
                rtscts=query.get("flow", "").lower() == "rtscts",
                timeout=0,
                exclusive=True,
            )
            self.line = kind(self, self._port.fileno(), (self.endpoint.path, 0))
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else str(error)
            hint = "; add this user to the group dialout" if "ermission" in cause else ""
            if number in (errno.EAGAIN, errno.EBUSY):
                cause = "another program has locked it; stop that one, such as ModemManager or a terminal"
            elif "Inappropriate ioctl" in cause:
                cause = "it is not a serial port"
            raise OSError(f"the device cannot be opened: {cause}{hint}") from None

    def lost(self, error: OSError | None) -> None:
        self.sink.broken(f"the device has gone: {error or 'it reports the end of its data'}")

    def close(self, *, drain: bool = True) -> None:
        super().close(drain=drain)
        with contextlib.suppress(OSError, termios.error):
            self._port.reset_output_buffer()  # closing would wait for what flow control holds back
        with contextlib.suppress(OSError):
            self._port.close()
