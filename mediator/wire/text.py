"""Text files as editors save them."""

import codecs

from mediator.wire.errors import MalformedError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if (
        len(start) >= 4
        and start[:4].count(0) == 2
        and (start[0] == start[2] == 0 or start[1] == start[3] == 0)
    ):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_text(octets: bytes) -> str:
    """With Unix line ends. The error's offset is a line number."""
    encoding = text_encoding(octets)
    try:
        text = octets.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        cause = (
            f"the octet {error.object[error.start]:#04x} is not valid text; save the file as UTF-8"
        )
        raise MalformedError("invalid_text", cause, line) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def printable(text: str) -> str:
    """Text from a meter or a file cannot start a line or steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )
