"""Keeping a session's type records (RFC 5610) and its templates from contradicting each other.

A meter may give a field a length that the type in its profile cannot have. A collector that is
told that type shows a wrong value, or crashes.
"""

from functools import lru_cache

from mediator.model.elements import Profile
from mediator.model.template import Field, Layout

_Numbers = tuple[tuple[int, int], ...]
Described = tuple[Profile, _Numbers]


class DescribedTypes:
    """Remembers which elements one session has described, and where a field did not fit its
    element."""

    def __init__(self, may_redefine: bool, is_forgetful: bool) -> None:
        """A forgetful session's messages are each read alone."""
        self._may_redefine, self._is_forgetful = may_redefine, is_forgetful
        self._described: set[tuple[int, int]] = set()
        """These elements have been described in some domain. That counts for all, as libfixbuf
        keeps one table."""
        self._misfits: dict[int, dict[tuple[int, int], bool]] = {}
        """By domain, this has the elements that do not fit there, and whether they were described
        first."""

    def for_template(
        self, domain: int, layout: Layout, profile: Profile
    ) -> tuple[Described, tuple[Field, ...]]:
        """Return the elements to describe, and the fields for which it is too late not to."""
        fitting, misfits = _sorted_out(layout, profile)
        if self._is_forgetful:
            return (profile, fitting), ()
        if not (misfits or domain in self._misfits):
            self._described.update(fitting)
            return (profile, fitting), ()
        known = self._misfits.setdefault(domain, {})
        for number in (field[:2] for field in misfits):
            if self._may_redefine or number not in known:
                known[number] = number in self._described
        fitting = tuple(number for number in fitting if known.get(number, True))
        self._described.update(fitting)
        return (profile, fitting), tuple(field for field in misfits if known[field[:2]])


@lru_cache(maxsize=1024)
def _sorted_out(layout: Layout, profile: Profile) -> tuple[_Numbers, tuple[Field, ...]]:
    misfits = tuple(filter(profile.misfit, layout.fields))
    left_out = {field[:2] for field in misfits}
    numbers = dict.fromkeys(field[:2] for field in layout.fields)
    return tuple(n for n in numbers if n in profile.elements and n not in left_out), misfits
