"""Taking up what a site's gateways say of their meters: names, periods, profiles and totals."""

from mediator.core.fleet import Fleet
from mediator.core.ipfix.agreeing import agreed
from mediator.core.ipfix.bodies import Message
from mediator.core.sites import Site
from mediator.model.derived import Carries
from mediator.model.elements import NO_PROFILE, Profile, without_noise
from mediator.model.identity import Identity
from mediator.model.introductions import NO_INTRODUCTION, Item
from mediator.model.rules import ALWAYS


def introduce(
    fleet: Fleet, site: Site, gateway: str, meter: Identity, first: Message, *, is_resent: bool
) -> Carries:
    """Take the introduction that comes with some records, and return their carries. Of several
    gateways, one that knows nothing of a meter takes nothing away. Raises RefusedError."""
    said, known = first.whose, fleet.introducer.all.of.get(meter, NO_INTRODUCTION)
    new, is_alone = known, len(site.twins.gateways) <= 1
    if said.profile is not NO_PROFILE and said.profile.counters:
        said = agreed(fleet.memos, gateway, meter, known, said, first.layout)
        if not known.keeper[0] or (known.keeper[0] == gateway and not is_resent):
            new = new._replace(keeper=(gateway, said.carries))
    item = said.item
    if is_alone or item.name or item.is_idle:
        new = new.with_item(item)
    if said.profile is not NO_PROFILE or (is_alone and not known.profile.is_named):
        new = new._replace(profile=said.profile, clock=said.clock)
    elif said.clock:
        new = new._replace(clock=said.clock)
    if item.name and not item.is_shared and meter.site == site.name:
        holder = site.holders.get(item.name, meter)
        if holder != meter:
            _hand_over(fleet, holder, item, first.date)
        last = fleet.introducer.all.of.get(holder, NO_INTRODUCTION).at(None)
        if holder == meter or last.until <= item.until:
            site.holders[item.name] = meter
    if new != known:
        fleet.introduce(meter, new, first.date)
        _correct_others(fleet, meter, known.profile, new.profile, first.date)
    return said.carries


def _hand_over(fleet: Fleet, holder: Identity, item: Item, date: int) -> None:
    """A device that was swapped sends no more, so only its successor can tell of its end."""
    known = fleet.introducer.all.of.get(holder, NO_INTRODUCTION)
    end = date if item.since == ALWAYS else item.since
    items = tuple(
        each._replace(until=end)
        if each.name == item.name and each.since < end < each.until <= item.until
        else each
        for each in known.items
    )
    if items != known.items:
        fleet.introduce(holder, known._replace(items=items), date)


def _correct_others(fleet: Fleet, meter: Identity, old: Profile, new: Profile, date: int) -> None:
    """A corrected profile holds for all the site's meters that had it, since some send no more."""
    if old is new or not old.name or old.name != new.name or new.is_named:
        return
    of = fleet.introducer.all.of
    scales = {each.total: each.scale for each in old.counters}
    ratios = {e.total: e.scale / scales[e.total] for e in new.counters if e.total in scales}
    for other in [m for m, each in of.items() if each.profile is old and m.site == meter.site]:
        items = tuple(_rescaled(each, ratios) for each in of[other].items)
        fleet.introduce(other, of[other]._replace(items=items, profile=new), date)


def _rescaled(item: Item, ratios: dict[str | None, float]) -> Item:
    """A total that goes on from earlier devices was in the old scale."""
    totals = dict(item.totals)
    for label, total in item.totals.items():
        ratio = ratios.get(label) or ratios.get(label.rpartition(".")[0], 1)
        start = total.start and (total.start[0], without_noise(total.start[1] * ratio))
        totals[label] = total._replace(start=start, least=total.least * ratio)
    return item._replace(totals=totals or item.totals)
