"""Keeping what senders have said of their meters, as notes in the store.

Each meter has a note. A profile has one of its own, however many meters share it.
"""

import json
from collections import Counter
from collections.abc import Mapping
from hashlib import blake2s

from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity
from mediator.model.introductions import Introduction, Introductions

_METER, _PROFILE = "introduction ", "profile "
_MEMORY_PER_OCTET = 8
"""A profile takes about so many times the memory of its text."""


def stored_introductions(notes: Mapping[str, str]) -> Introductions:
    return Introducer(notes).all


class Introducer:
    """Changes the introductions, and gathers the notes for that."""

    def __init__(self, notes: Mapping[str, str]) -> None:
        self.all = Introductions()
        self.notes: dict[str, str | None] = {}
        """These have yet to be stored."""
        self.size = 0
        """The profiles take about so many octets of memory."""
        self._users: Counter[str] = Counter()
        """This counts the meters of each profile, by its text."""
        for key, text in notes.items():
            if key.startswith(_METER):
                self._put(Identity.parse(key.removeprefix(_METER)), _unpacked(text, notes))
        self.notes.clear()

    def growth(self, profile: Profile) -> int:
        """Return by how much `size` would grow if a meter had this profile."""
        text = _text_of(profile)
        return 0 if text in self._users else _MEMORY_PER_OCTET * len(text)

    def put(self, meter: Identity, new: Introduction | None) -> None:
        """None removes the meter's introduction."""
        self._put(meter, new)
        self.notes[_METER + meter.key] = new and _packed(new)

    def _put(self, meter: Identity, new: Introduction | None) -> None:
        if new:
            self._count(_text_of(new.profile), 1)
        if old := self.all.of.get(meter):
            self._count(_text_of(old.profile), -1)
        self.all.put(meter, new)

    def _count(self, text: str, step: int) -> None:
        before = self._users[text]
        self._users[text] += step
        if text and not (before and self._users[text]):
            self.size += step * _MEMORY_PER_OCTET * len(text)
            self.notes[_PROFILE + _digest(text)] = None if before else text
        if not self._users[text]:
            del self._users[text]

    def everything(self) -> dict[str, str | None]:
        notes: dict[str, str | None] = {_PROFILE + _digest(t): t for t in self._users if t}
        return notes | {_METER + meter.key: _packed(each) for meter, each in self.all.of.items()}


def _digest(text: str) -> str:
    return blake2s(text.encode(), digest_size=12).hexdigest() if text else ""


# The notation is imported late, since most gateways have no introductions.


def _text_of(profile: Profile) -> str:
    from mediator.notation.introductions import profile_text  # noqa: PLC0415

    return "" if profile is NO_PROFILE else profile_text(profile)


def _packed(introduction: Introduction) -> str:
    from mediator.notation.introductions import clock_members, item_members, to_json  # noqa: PLC0415

    items, profile, clock, origin, keeper = introduction
    own = [*map(item_members, items)], _digest(_text_of(profile))
    return to_json([*own, clock and clock_members(clock), origin.hex(), keeper])


def _unpacked(text: str, notes: Mapping[str, str]) -> Introduction:
    """A profile whose note was in a damaged part of the store comes again with the next records."""
    from mediator.notation.introductions import read_clock, read_item, read_profile  # noqa: PLC0415

    items, digest, clock, origin, (gateway, carries) = json.loads(text)
    described = notes.get(_PROFILE + digest)
    profile = read_profile(described) if described else NO_PROFILE
    keeper = gateway, tuple((at, carry) for at, carry in carries)
    own = tuple(map(read_item, items)), profile, read_clock(clock)
    return Introduction(*own, bytes.fromhex(origin), keeper)
