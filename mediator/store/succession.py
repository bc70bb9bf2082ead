"""Which cursor each output gets when the configuration changes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import attrgetter

import structlog

from mediator.model.rules import FOREVER
from mediator.store.cursor import Cursor, Resend
from mediator.trouble import kinds
from mediator.trouble.process import report

log = structlog.get_logger()


def assign(
    old: Mapping[str, Cursor], wanted: Mapping[str, str], start: int, pasts: Mapping[str, int]
) -> dict[str, Cursor]:
    """`wanted` has each output's destination by its name. The result has the removed ones too.

    An output is recognised by its destination or else by its name. One that is neither takes over
    from the furthest behind of those that go in the same change, or else begins at `start`. If
    such a new one has a date in `pasts`, it is also sent the history from then on.
    """
    same = {
        name for name in wanted if name in old and old[name].destination in (None, wanted[name])
    }
    changed = {name: to for name, to in wanted.items() if name not in same}
    free = [cursor for cursor in old.values() if cursor.name not in same]
    cursors, claimed = {name: old[name] for name in same}, set()
    unclaimed = [c for c in free if c.name not in wanted and c.destination not in changed.values()]
    going = [cursor for cursor in unclaimed if cursor.removed_for is None]
    for name, destination in changed.items():
        named = [c for c in free if c.name == name]
        # A change to `balance` replaces all of a pool's cursors, which are called OUTPUT/MEMBER.
        pool = [c for c in unclaimed if _output(c.name) == _output(name)]
        moved = [c for c in free if c.destination == destination]
        own = [*moved, *(c for c in named if c.destination not in changed.values()), *pool] or named
        claimed.update(own)
        source = min(own or going, key=attrgetter("keep"), default=Cursor(name, start))
        if own:
            resends = _resends_of(own)
            cursors[name] = replace(source, name=name, gaps=source.gaps.copy(), resends=resends)
        else:
            resends = [Resend(pasts[name], FOREVER, [], source.keep)] if name in pasts else []
            cursors[name] = Cursor(name, source.keep, resends=resends)
        if source.name != name:
            log.info("output takes over a backlog", output=name, of=source.name)
    for name, cursor in cursors.items():
        if cursor.removed_for is not None and (gone := sum(end - at for at, end in cursor.lost)):
            report(kinds.MISSED_WHILE_REMOVED, count=gone, output=name)
        cursor.destination, cursor.removed_for = wanted[name], None
    for cursor in unclaimed:
        if cursor not in claimed:
            cursors[cursor.name] = cursor
            cursor.removed_for = cursor.removed_for or 0
    return cursors


def _resends_of(cursors: Iterable[Cursor]) -> list[Resend]:
    """Each member of a pool has had the same resends, and some may have come further than others."""
    merged: dict[object, Resend] = {}
    for each in (one for cursor in cursors for one in cursor.resends):
        same = merged.setdefault((each.since, each.until, *each.meters), replace(each))
        same.position, same.end = min(same.position, each.position), max(same.end, each.end)
    return list(merged.values())


def _output(name: str) -> str:
    return name.partition("/")[0]
