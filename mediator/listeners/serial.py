"""A serial line. The device's path is the meter's address."""

import asyncio
import contextlib
import errno
import os
import termios
from functools import cached_property
from typing import Any

import serial

from mediator.listeners.base import PAUSE, Listener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.wire.framing import Framer, Frames

_CHOICES = {
    "bits": ("5", "6", "7", "8"),
    "parity": ("none", "even", "odd"),
    "stop_bits": ("1", "2"),
    "flow": ("none", "rtscts"),
}


class SerialListener(Listener):
    _timer: asyncio.TimerHandle | None = None

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = []
        if endpoint.host or not endpoint.path.startswith("/") or not endpoint.path.isprintable():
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
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else str(error)
            hint = "; add this user to the group dialout" if "ermission" in cause else ""
            if number in (errno.EAGAIN, errno.EBUSY):
                cause = "another program has locked it; stop that one, such as ModemManager or a terminal"
            elif "Inappropriate ioctl" in cause:
                cause = "it is not a serial port"
            raise OSError(f"the device cannot be opened: {cause}{hint}") from None
        asyncio.get_running_loop().add_reader(self._port.fileno(), self._on_readable)

    @cached_property
    def _framer(self) -> Framer:
        """Made at the first octets, when the configuration's meters are in force."""
        return self.sink.framer(noisy=True)

    def _on_readable(self) -> None:
        try:
            if not self._read():
                raise OSError("it reports the end of its data")
        except BlockingIOError:
            pass
        except OSError as error:
            self.sink.broken(f"the device has gone: {error}")

    def _read(self) -> bool:
        octets = os.read(self._port.fileno(), 4096)
        if self._timer:
            self._timer.cancel()
        self._pass_on(self._framer.feed(octets))
        if self._framer.buffer:
            self._timer = asyncio.get_running_loop().call_later(PAUSE, self._pause)
        return bool(octets)

    def _pause(self) -> None:
        self._pass_on(self._framer.pause())

    def _pass_on(self, frames: Frames) -> None:
        for _, reply in self.deliver([((self.endpoint.path, 0), frames)]):
            with contextlib.suppress(OSError):
                os.write(self._port.fileno(), reply)

    def close(self, *, drain: bool = True) -> None:
        with contextlib.suppress(OSError):
            if drain:
                self._read()
        if self._timer:
            self._timer.cancel()
        self._pass_on(self._framer.finish())
        asyncio.get_running_loop().remove_reader(self._port.fileno())
        with contextlib.suppress(OSError):
            self._port.close()
