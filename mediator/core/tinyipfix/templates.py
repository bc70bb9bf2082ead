"""The templates that a meter announces, and what they tell of its later messages."""

from collections.abc import Mapping
from functools import lru_cache, partial

from mediator.core.crowd import Crowd
from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.core.tinyipfix.hints import give_hints
from mediator.model.elements import is_misused
from mediator.model.rules import NO_RULE
from mediator.model.template import FIRST_TEMPLATE_ID, NO_TEMPLATES, Layout, Templates
from mediator.trouble import kinds
from mediator.wire.tinyipfix.detection import Knowledge
from mediator.wire.tinyipfix.dialects import DIALECTS, Dialect
from mediator.wire.tinyipfix.header import Header
from mediator.wire.tinyipfix.sets import TemplateMessage

_YOUNG = 4


def knowledge_of(meter: Meter, port: int, of_listener: str | None) -> Knowledge:
    rule, templates = meter.rule or NO_RULE, meter.templates_of(port)
    # Bare data follows template 256, unless the meter has only other IDs.
    ids = templates.layouts or rule.templates
    fixed = DIALECTS.get(rule.dialect or of_listener or "")
    return Knowledge(
        fixed,
        DIALECTS.get(templates.dialect or ""),
        partial(meter.layout, port),
        bool(rule.templates),
        FIRST_TEMPLATE_ID if not ids or FIRST_TEMPLATE_ID in ids else list(ids)[-1],
        bool(templates.dialect and not templates.layouts and not fixed),
    )


def merged(
    meter: Meter, port: int, dialect: Dialect, layouts: Mapping[int, Layout]
) -> Templates | None:
    """Return the meter's templates after a port has announced these, or None if they are no
    news."""
    current = meter.templates
    if current is NO_TEMPLATES:
        return _first(dialect.name, *layouts.items())
    has_restarted = (port, dialect.name) != (meter.port, current.dialect)
    if not has_restarted and layouts.items() <= current.layouts.items():
        return None
    result = {**current.layouts, **meter.templates_of(port).layouts, **layouts}
    # After a reflash to bare data, a stale 256 would claim all of it.
    is_new = layouts.keys().isdisjoint({*current.layouts, FIRST_TEMPLATE_ID})
    if layouts and has_restarted and is_new and not dialect.data_set_header:
        result.pop(FIRST_TEMPLATE_ID, None)
    return Templates.of(dialect.name, result)


@lru_cache(maxsize=16)
def _first(dialect: str, *layouts: tuple[int, Layout]) -> Templates:
    """Return a new meter's templates. This is cached, because a fleet that starts announces the
    same few all at once."""
    return Templates.of(dialect, dict(layouts))


def revise_guess(fleet: Fleet, meter: Meter, port: int, other: Dialect | None) -> bool:
    """`other` is what a message speaks for. True if that is now taken for the meter's dialect.

    Bare records look like Sets now and then, and a damaged Set like bare records, so it takes two
    such messages in a row. A young guess at bare data rests on too little to ask for that.
    """
    if other is None:
        return False
    is_second, meter.doubted_at = meter.doubted_at == meter.messages - 1, meter.messages
    if not (is_second or (other.data_set_header and meter.messages <= _YOUNG)):
        return False
    fleet.report(kinds.OTHER_DIALECT, meter.identity, dialect=other.name)
    fleet.take_up(meter, port, Templates.of(other.name, {}))
    return True


def learn_templates(
    fleet: Fleet, meter: Meter, port: int, header: Header, found: TemplateMessage
) -> bool:
    """Take up a message's templates, and return whether any was news. If none can be taken, this
    raises and changes nothing."""
    refused = [(error.reason, str(error)) for error in found.refused]
    layouts: dict[int, Layout] = {}
    known = meter.templates.layouts
    room = fleet.limits.templates_per_meter - len(known)
    for template_id, layout, _, _ in found.templates:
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
    if new := merged(meter, port, found.dialect, layouts):
        fleet.afford(meter, new, port)
    fleet.admit(meter)
    for reason, cause in refused:
        fleet.ledger.skip(meter.identity, reason, cause)
    for template_id, layout in layouts.items():
        before = meter.layout(port, template_id)
        if before is layout:
            continue
        kind = kinds.TEMPLATE_REPLACED if before else kinds.TEMPLATE_LEARNT
        fleet.report(
            kind, meter.identity, id=template_id, dialect=found.dialect.name, fields=layout
        )
        if misused := _misused(layout):
            fleet.report(kinds.FIELDS_MISUSED, meter.identity, fields=misused)
        is_second = template_id != FIRST_TEMPLATE_ID and FIRST_TEMPLATE_ID in known
        if (
            is_second
            and not found.dialect.data_set_header
            and (port, found.dialect.name) == (meter.port, meter.templates.dialect)
        ):
            fleet.report(kinds.SECOND_TEMPLATE, meter.identity, id=template_id)
        if before:
            meter.counter.restart()
    numbered = header.sequence, header.modulus, found.dialect.counts_templates
    meter.counter.count_template(*numbered)
    if fleet.rule_of(meter).split_by:
        meter.crowd = meter.crowd or Crowd()
        meter.crowd.note_template(*numbered)
    if new:
        fleet.take_up(meter, port, new)
        give_hints(fleet, meter, layouts.values())
    return bool(new)


@lru_cache(maxsize=256)
def _misused(layout: Layout) -> str:
    return " ".join(map(str, filter(is_misused, layout.fields)))
