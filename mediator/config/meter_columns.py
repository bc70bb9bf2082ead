"""What the headings of a meter file mean: a key of `meters`, or a tag."""

import difflib

from mediator.config.meters import MeterSettings
from mediator.config.mistakes import Location
from mediator.notation.sheets import plain_heading

_MAPPINGS = ("tags", "calibrate", "templates")
KEYS = tuple(key for key in MeterSettings.model_fields if key not in _MAPPINGS)
"""These keys take a single value, so a cell can hold it."""
_TAG = "tags."
"""A heading that starts with this names a tag exactly, whatever else it could mean."""


def meaning(heading: str) -> Location:
    """Return the place in an item of `meters` that a column fills."""
    if heading.lower().startswith(_TAG):
        return "tags", heading[len(_TAG) :]
    plain = plain_heading(heading)
    for key in KEYS:
        if plain.replace("-", "").replace("_", "") == key.replace("_", ""):
            return (key,)
    return "tags", plain


def doubt(heading: str) -> str | None:
    """Return a warning if a tag's heading looks as if it were meant for a key."""
    plain = plain_heading(heading)
    if meaning(heading) != ("tags", plain):
        return None
    remedy = f"If it is meant as one, call it {_TAG}{plain}"
    if plain in _MAPPINGS:
        return f"a cell cannot hold the key {plain}, so this column is read as a tag. {remedy}"
    swapped = [key for key in KEYS if sorted(key) == sorted(plain) and key[0] == plain[0]]
    if close := swapped or difflib.get_close_matches(plain, KEYS, 1, 0.8):
        return f"this column is read as a tag; did you mean {close[0]}? {remedy}"
    return None


def heading_of(tag: str) -> str:
    """Return a heading that is read as this tag, without a warning."""
    is_plain = meaning(tag) == ("tags", tag) and not doubt(tag)
    return tag if is_plain else _TAG + tag
