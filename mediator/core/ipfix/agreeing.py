"""Keeping a total steady when a site has a second gateway, or a new one.

Each gateway starts a total from the first value that it has heard. One that has missed an earlier reset or
swap is lower by a constant. The first gateway to bring a meter is its *keeper*. When another brings it for
the first time, two differences are noted: that of the device's count, and that of the place's total. They
are added to all that this gateway says from then on.
"""

import json
import math
from collections.abc import Mapping
from typing import NamedTuple

from mediator.core.ipfix.bodies import Relayed
from mediator.core.memos import Memos
from mediator.model.derived import UNKNOWN_TOTAL, Carries, Total
from mediator.model.elements import fitted, without_noise
from mediator.model.identity import Identity
from mediator.model.introductions import Introduction
from mediator.model.template import Layout
from mediator.wire.ipfix.decoder import decoder_for

_PLAIN = Total()


class _Counter(NamedTuple):
    at: int
    label: str
    scale: float
    offset: float

    def lead(self, total: Total) -> float:
        """Return by how many counts a total is ahead of its device's own."""
        if total.start is None:
            return 0
        first, at_first = total.start
        return (at_first - self.offset) / self.scale - first

    def moved(self, total: Total, counts: float, lead: float) -> Total:
        """Return the total for a count that is higher by `counts`, if it is to be higher by `lead`."""
        if not (counts or lead) or total == UNKNOWN_TOTAL:
            return total
        first, at_first = total.start or (0, self.offset)
        start = first + counts, without_noise(at_first + lead * self.scale)
        return Total(start, total.last_count + counts, total.least + lead * self.scale)


def agreed(
    memos: Memos, gateway: str, meter: Identity, known: Introduction, said: Relayed, layout: Layout
) -> Relayed:
    """Return what a gateway has said of a meter, with the totals and the carries that the head end has."""
    keeper, kept = known.keeper
    device, place = f"{gateway} {meter.key}", f"{gateway} at {meter.place(said.item.name or '')}"
    is_keeper = keeper in ("", gateway)
    leads: dict[str, float] = json.loads(memos.get(place if said.item.name else "") or "{}")
    if is_keeper and not leads:
        return said
    counters, own, carries = _counters(said, layout), said.item.totals, dict(said.carries)
    ours: Mapping[str, Total] = known.at(None).totals
    noted: dict[str, list[float]] = json.loads(memos.get(device) or "{}")
    for each in counters:
        if not is_keeper and each.label not in noted:
            counts = dict(kept).get(each.at, 0) - carries.get(each.at, 0)
            ahead = each.lead(ours.get(each.label, _PLAIN)) - each.lead(own.get(each.label, _PLAIN))
            noted[each.label] = [counts, without_noise(ahead + counts)]
            memos.put(device, json.dumps(noted))
            if said.item.name:
                leads[each.label] = noted[each.label][1]
                memos.put(place, json.dumps(leads))
    totals = dict(own)
    for each in counters:
        counts, lead = noted.get(each.label, (0, 0))
        total = each.moved(own.get(each.label, _PLAIN), counts, leads.get(each.label, lead))
        before = ours.get(each.label, _PLAIN)
        is_alike = math.isclose(each.lead(total), each.lead(before), rel_tol=1e-9, abs_tol=1e-6)
        totals[each.label] = before if is_alike and not is_keeper else total
        carries[each.at] = carries.get(each.at, 0) + counts
    totals = {label: total for label, total in totals.items() if total != _PLAIN}
    joined: Carries = tuple(sorted((at, carry) for at, carry in carries.items() if carry))
    return said._replace(item=said.item._replace(totals=totals), carries=joined)


def _counters(said: Relayed, layout: Layout) -> list[_Counter]:
    profile = fitted(said.profile, tuple(said.item.calibrate.items()), None)
    return [
        _Counter(each.column.at, each.label, *each.reading.line)
        for each in decoder_for(layout, profile).measured
        if each.reading and isinstance(each.reading.derivation, Total) and each.reading.line[0] > 0
    ]
