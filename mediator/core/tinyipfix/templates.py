"""Taking in the templates that a meter announces."""

from functools import lru_cache

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.model.elements import is_misused
from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.tinyipfix.dialects import Announcement
from mediator.wire.tinyipfix.header import Header


def learn_templates(
    fleet: Fleet, meter: Meter, port: int, header: Header, found: Announcement, now: int
) -> bool:
    """True if anything was news. Raises, having changed nothing, if no template can be taken."""
    refused = [(error.reason, str(error)) for error in found.refused]
    layouts: dict[int, Layout] = {}
    known = meter.templates.layouts
    room = fleet.limits.templates_per_meter - len(known)
    for template_id, layout, _ in found.templates:
        is_new = template_id not in known and template_id not in layouts
        if is_new and (room := room - 1) < 0:
            refused.append(
                (
                    "template_limit",
                    f"limits.templates_per_meter leaves no room for template {template_id}",
                )
            )
        else:
            layouts[template_id] = layout
    if not layouts:
        raise RefusedError(*refused[0])
    fleet.admit(meter, now)
    for reason, cause in refused:
        fleet.ledger.skip(meter.key, reason, cause, now)
    for template_id, layout in layouts.items():
        before = meter.layout(port, template_id)
        if before is layout:
            continue
        event = "template replaced" if before else "template learnt"
        fleet.ledger.tell(
            "info", event, meter.key, now, id=template_id, dialect=found.dialect.name, fields=layout
        )
        if misused := _misused(layout):
            event = "fields do not fit their IANA types, and leave as 32473/(16384 + ID)"
            fleet.ledger.tell("warning", event, meter.key, now, fields=misused)
        is_second = template_id != FIRST_TEMPLATE_ID and FIRST_TEMPLATE_ID in known
        if (
            is_second
            and not found.dialect.data_set_header
            and (port, found.dialect.name) == (meter.port, meter.templates.dialect)
        ):
            event = "data with Lookup 2 is still read as template 256; if that is gone, forget the meter"
            fleet.ledger.tell("warning", event, meter.key, now, id=template_id)
        if before:
            meter.counter.restart()
    meter.counter.count_template(header.sequence, header.modulus, found.dialect.counts_templates)
    if not meter.learn(port, found.dialect.name, layouts, fleet.limits.ports_per_meter):
        return False
    meter.shortcut = None
    fleet.mark(meter)
    return True


@lru_cache(maxsize=256)
def _misused(layout: Layout) -> str:
    return " ".join(map(str, filter(is_misused, layout.fields)))
