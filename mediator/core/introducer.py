"""Keeping what senders have said of their meters, as notes in the store.

Each meter has a note. A profile has one of its own, however many meters share it.

The backlog and the history need a meter's introduction even after the meter is forgotten. Such an
introduction is *spare*: it stays until a limit leaves no room for another meter's.
"""

import json
from collections import Counter, OrderedDict
from collections.abc import Mapping
from hashlib import blake2s
from itertools import islice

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
        self._spare: OrderedDict[Identity, None] = OrderedDict()
        """These meters' introductions are spare, with the oldest first."""
        self._spare_users: dict[str, set[Identity]] = {}
        """This has the same meters by the text of their profile."""
        for key, text in notes.items():
            if key.startswith(_METER):
                self._put(Identity.parse(key.removeprefix(_METER)), _unpacked(text, notes))
        self.notes.clear()

    def growth(self, meter: Identity, profile: Profile) -> int:
        """Return by how much `size` would grow if a meter had this profile in place of its own."""
        text, own = _text_of(profile), self._own_text(meter)
        if text in self._users:
            return 0
        freed = len(own) if self._users[own] == 1 else 0
        return _MEMORY_PER_OCTET * max(0, len(text) - freed)

    def set_spare(self, meter: Identity, is_spare: bool) -> None:
        """Say whether a meter's introduction, if it has one, may go to make room."""
        if meter not in self.all.of or is_spare == (meter in self._spare):
            return
        text = self._own_text(meter)
        if is_spare:
            self._spare[meter] = None
            self._spare_users.setdefault(text, set()).add(meter)
            return
        del self._spare[meter]
        self._spare_users[text].remove(meter)
        if not self._spare_users[text]:
            del self._spare_users[text]

    def oldest_spare(self, count: int) -> list[Identity]:
        return list(islice(self._spare, count))

    def spare_taking(self, octets: int, newcomer: Identity) -> list[Identity] | None:
        """Return spare meters whose profiles take so much memory, or None if there are too few.
        A profile counts only if they are all its users, once the newcomer has its new one."""
        found, own = [], self._own_text(newcomer)
        for text, spare in self._spare_users.items():
            others = len(spare) - (newcomer in spare)
            if text and others and others == self._users[text] - (text == own):
                found.append(spare)
                octets -= _MEMORY_PER_OCTET * len(text)
                if octets <= 0:
                    return [meter for each in found for meter in each if meter != newcomer]
        return None

    def _own_text(self, meter: Identity) -> str:
        known = self.all.of.get(meter)
        return _text_of(known.profile) if known else ""

    def put(self, meter: Identity, new: Introduction | None) -> None:
        """None removes the meter's introduction. A new one is not spare."""
        self.set_spare(meter, False)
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
