"""Text as people search for it, and as they expect it to be sorted."""

import contextlib
import re
import unicodedata

from mediator.model.identity import Identity, eui_address

_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "\u0131": "i"})
"""Unicode does not take these letters apart into a plain one and its mark."""
_MOST_LETTERS = 10_000
_NUMBER = re.compile("([0-9]+)")


class _PlainLetters(dict[int, str]):
    def __missing__(self, code: int) -> str:
        apart = unicodedata.normalize("NFKD", chr(code)).casefold()
        plain = "".join(each for each in apart if not unicodedata.combining(each)).translate(_PLAIN)
        if len(self) < _MOST_LETTERS:
            self[code] = plain
        return plain


_LETTERS = _PlainLetters()


def folded(text: str) -> str:
    """Return text without capitals and accents, so that `kuche` finds Küche."""
    plain = text.lower() if text.isascii() else text.translate(_LETTERS)
    return text if plain == text else plain  # A copy of each meter's name would take memory.


def spellings(word: str) -> set[str]:
    """Return a folded word, and the key that it is if it spells an address in another way."""
    found = {word}
    with contextlib.suppress(ValueError):
        found.add(Identity.parse(word).spelled().key.lower())
    with contextlib.suppress(ValueError):
        found.add(eui_address(word))
    return found


def natural(text: str) -> str:
    """Return a key by which flat-2 sorts before flat-10: each number is led by its length."""
    parts = _NUMBER.split(text)
    for at in range(1, len(parts), 2):
        digits = parts[at].lstrip("0")
        parts[at] = f"0{chr(min(len(digits), 127))}{digits}"
    return "".join(parts)
