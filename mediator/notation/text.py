"""Text files as editors save them, and text that is safe to show."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NONCHARACTERS = "".join(rf"\U{plane:04x}fffe\U{plane:04x}ffff" for plane in range(17))
_CONTROL = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029"  # These steer a terminal or end a line.
    r"\u202a-\u202e\u2066-\u2069"  # These turn round the text that follows them.
    rf"\ud800-\udfff\ufeff\ufdd0-\ufdef{_NONCHARACTERS}]"  # These are no text at all.
)


class EncodingError(ValueError):
    def __init__(self, cause: str, line: int) -> None:
        super().__init__(cause)
        self.line = line


def text_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, only if it starts as plain ASCII.
    for encoding, width in (("utf-16-le", 2), ("utf-16-be", 2), ("utf-32-le", 4), ("utf-32-be", 4)):
        text = start[: min(len(start) // width, 8) * width].decode(encoding, "replace")
        if len(text) > 1 and text.isascii() and all(c.isprintable() or c in "\t\r\n" for c in text):
            return encoding
    return "utf-8-sig"


def decode_text(octets: bytes) -> str:
    """With Unix line ends. Raises EncodingError."""
    encoding = text_encoding(octets)
    try:
        text = octets.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        cause = (
            f"the octet {error.object[error.start]:#04x} is not valid text; save the file as UTF-8"
        )
        raise EncodingError(cause, line) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def has_controls(text: str) -> bool:
    """Unlike `str.isprintable`, this lets pass what ordinary names hold: joiners, no-break spaces,
    and emoji that are newer than this Python."""
    return not text.isprintable() and bool(_CONTROL.search(text))


def printable(text: str) -> str:
    """Escape control characters, so that text from a meter or a file cannot start a line or steer
    a terminal."""
    if text.isprintable():
        return text
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def percent_encoded(text: str, special: str) -> str:
    """Encode the special characters and the control characters as a URL does."""
    return "".join(
        "".join(f"%{octet:02X}" for octet in c.encode(errors="replace"))
        if c in special or has_controls(c)
        else c
        for c in text
    )
