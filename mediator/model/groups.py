"""The groups of a template that repeats a field list, as an aggregator's does (RFC 8272 section 5).

Nothing on the wire marks where a group ends. It is told by the order of the fields around an
*anchor*, such as a node ID or a time, of which each group has one.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise

Groups = tuple[range, ...]


def find_groups(kinds: Sequence[Hashable], anchors: Sequence[int]) -> Groups | None:
    """Divide fields into groups, one around each of two anchors or more.

    Fields before and after the groups belong to none of them. Return None if the fields can be
    grouped in several ways, for a wrong guess would give a value to another mote.
    """
    found = _repeats(kinds, anchors) or _beside_own(kinds, anchors) | _unlike(kinds, anchors)
    return found.pop() if len(found) == 1 else None


def _beside_own(kinds: Sequence[Hashable], anchors: Sequence[int]) -> set[Groups]:
    """Find the aggregator's own anchor and fields, before or after one repeated list.

    If they share a field with the list, they are rather a mote like the others; see `_unlike`.
    """
    found = set()
    for groups in _repeats(kinds, anchors[1:]) | _repeats(kinds, anchors[:-1]):
        before, after = range(groups[0].start), range(groups[-1].stop, len(kinds))
        shared = {kinds[at] for at in (*before, *after)} & {kinds[at] for at in groups[0]}
        if shared == {kinds[anchors[0]]}:
            found.add((before, *groups) if anchors[0] in before else (*groups, after))
    return found


def _repeats(kinds: Sequence[Hashable], anchors: Sequence[int]) -> set[Groups]:
    """Find each way to see one list, repeated once for each anchor."""
    steps = {after - before for before, after in pairwise(anchors)}
    if len(steps) != 1 or (steps == {1} and len(anchors) < len(kinds)):
        return set()
    (step,), found = steps, set()
    for start in range(max(0, anchors[0] - step + 1), anchors[0] + 1):
        end = start + step * len(anchors)
        if end <= len(kinds) and kinds[start : end - step] == kinds[start + step : end]:
            found.add(tuple(range(at, at + step) for at in range(start, end, step)))
    return found


def _unlike(kinds: Sequence[Hashable], anchors: Sequence[int]) -> set[Groups]:
    """Groups with different fields still all start alike, or all end alike."""
    size = len(kinds)
    starts = [at for at, kind in enumerate(kinds) if kind == kinds[0]]
    ends = [at + 1 for at, kind in enumerate(kinds) if kind == kinds[-1]]
    cuts = [[*starts, size], [0, *ends], [0, *(at + 1 for at in anchors)]]
    if anchors[0] == 0:
        cuts[:2] = [[*anchors, size]]
    return {
        groups
        for groups in (tuple(range(*pair) for pair in pairwise(each)) for each in cuts)
        if len(groups) == len(anchors)
        and groups[-1].stop == size
        and all(at in group and len(group) > 1 for at, group in zip(anchors, groups, strict=True))
    }
