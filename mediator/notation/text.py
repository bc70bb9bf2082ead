"""Text files as editors save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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


def printable(text: str) -> str:
    """Text from a meter or a file cannot start a line or steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def percent_encoded(text: str, special: str) -> str:
    """For these characters, and for those that cannot be printed."""
    return "".join(
        "".join(f"%{octet:02X}" for octet in c.encode(errors="replace"))
        if c in special or not c.isprintable()
        else c
        for c in text
    )
