"""The one place that decides which dialect a message is in, and whether it is templates or data.

A template message shows its dialect by its structure. Data does not, so it is read as its meter has
spoken before. A dialect that the configuration fixes is the only one that is tried. The rules are
numbered, and apply in their order.

Data is *bare* if it has no Set Header, as in `tinyos`. The *header says* templates or data if its
SetID Lookup, with any Ext. SetID, names such a Set; some Lookups name none.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix.dialects import (
    ARDUINO,
    DIALECTS,
    MICROPYTHON,
    RFC8272,
    TINYOS,
    Dialect,
)
from mediator.wire.tinyipfix.header import (
    FIRST_DATA_SET,
    OPTIONS_TEMPLATE_SET,
    TEMPLATE_SET,
    Header,
    is_zero,
    read_header,
)
from mediator.wire.tinyipfix.sets import (
    Set,
    TemplateMessage,
    read_data_sets,
    read_sets,
    read_templates,
    whole_records,
)


class Knowledge(NamedTuple):
    """All that the rules know beside the message itself."""

    fixed: Dialect | None = None
    spoken: Dialect | None = None
    """The dialect of its templates so far."""
    has_template: Callable[[int], Layout | None] = lambda _: None
    has_pre_shared: bool = False
    implied: int = FIRST_TEMPLATE_ID
    """The template that its bare data follows."""
    is_guess: bool = False
    """`spoken` is only what its data has looked like, for it has announced nothing."""


def as_templates(message: bytes, header: Header, knowledge: Knowledge) -> TemplateMessage | None:
    """None for a data message. Raises MalformedError for broken templates."""
    known = knowledge.fixed or knowledge.spoken
    if header.set_id != TEMPLATE_SET:
        # 1. Bare records may look like anything, so if their meter's header says data, it is.
        if known is TINYOS and header.set_id is not None:
            return None
        # 2. Under any other header, only a Set Header can say that templates follow.
        if TEMPLATE_SET not in message[header.size :]:
            return None
    # A fleet repeats a few templates all its life, and only the Sequence Number differs.
    width = 1 + (header.modulus > 256)
    return _as_templates(message[:2] + bytes(width) + message[2 + width :], knowledge.fixed, known)


@lru_cache(maxsize=256)
def _as_templates(
    message: bytes, fixed: Dialect | None, known: Dialect | None
) -> TemplateMessage | None:
    header = read_header(message)

    def read_as(dialect: Dialect) -> TemplateMessage | MalformedError | None:
        # 3. Field Lengths of 8 bits fit too easily, so micropython also needs its own Lookup.
        if not fixed and dialect is MICROPYTHON and header.lookup != dialect.template_lookup:
            return None
        try:
            return read_templates(message, header, dialect)
        except MalformedError as error:
            return error

    # 4. The first dialect that reads it without a fault wins, and an exact fit beats padding.
    outcomes = map(read_as, [fixed] if fixed else DIALECTS.values())
    if sound := [
        each for each in outcomes if isinstance(each, TemplateMessage) and not each.refused
    ]:
        return min(sound, key=lambda each: each.padded)
    # 5. Failing that, it is read in the likeliest dialect alone, which may refuse some of its
    # templates and take the others, or find it broken.
    outcome = read_as(fixed or _likeliest(message, header, known))
    is_broken = isinstance(outcome, MalformedError)
    if header.set_id != TEMPLATE_SET:
        # 6. If the header says data, it is bare data, unless its meter is known and it is not broken.
        may_be_bare = fixed in (None, TINYOS) and header.set_id is not None
        if may_be_bare and (known is None or is_broken):
            return None
        # 7. What is broken and does not even start with a Template Set is data too.
        if is_broken and message[header.size] != TEMPLATE_SET:
            return None
    elif outcome is None and is_zero(message, header.size, len(message)):
        # 8. If the header says templates, there must be one.
        raise MalformedError("empty_template", "the message holds no template", header.size)
    if isinstance(outcome, MalformedError):
        raise outcome
    return outcome


def _likeliest(message: bytes, header: Header, known: Dialect | None) -> Dialect:
    """Rule 5: by the Lookup if the header does not say templates, else by the first octet."""
    if header.set_id != TEMPLATE_SET:
        return (
            MICROPYTHON if _by_lookup(header) is MICROPYTHON and known is not RFC8272 else RFC8272
        )
    first = message[header.size] if len(message) > header.size else 0
    if first < TEMPLATE_SET:  # the high octet of a 16-bit Template ID
        return TINYOS
    if first < FIRST_DATA_SET:  # a Set ID
        return RFC8272
    # An 8-bit Template ID, or else a Data Set under a header that says templates.
    is_data = known is not ARDUINO and _reads_as(RFC8272, message, header)
    return RFC8272 if is_data else ARDUINO


def as_data(
    message: bytes, header: Header, knowledge: Knowledge
) -> tuple[Dialect, list[Set]] | None:
    """None if only a template that is yet to come can tell. Raises MalformedError if none could."""
    # 9. Data is in the dialect of its meter's templates. If it has none, the data waits.
    dialect = knowledge.fixed or knowledge.spoken or _by_pre_shared(message, header, knowledge)
    is_bare = dialect is TINYOS
    try:
        sets = read_data_sets(message, header, dialect or RFC8272, knowledge.implied)
    except MalformedError:
        # 10. What reads only the other way, with Set Headers or bare, may be from new firmware whose
        # template is yet to come. Not so if it starts with a known Set: then it was cut short.
        is_cut_short = (
            dialect and not is_bare and _starts_with_known_set(message, header, knowledge)
        )
        if (
            knowledge.fixed
            or is_cut_short
            or not _reads_as(RFC8272 if is_bare else TINYOS, message, header)
        ):
            raise
        return None
    # 11. Zeros, or Sets 0 and 1, which no version of IPFIX has, are more likely bare records.
    is_senseless = not is_bare and all(each.id < TEMPLATE_SET for each in sets)
    if is_senseless and not knowledge.fixed and _reads_as(TINYOS, message, header):
        return None
    return (dialect, sets) if dialect else None


def _by_pre_shared(message: bytes, header: Header, knowledge: Knowledge) -> Dialect | None:
    """Rule 9, for a sender that has sent no template. Set Headers win if they name a pre-shared one.
    If they name no Set that a meter might send, the data is bare."""
    if not knowledge.has_pre_shared:
        return None
    if _reads_as(RFC8272, message, header):
        sets = read_sets(message, header)
        if any(knowledge.has_template(each.id) for each in sets):
            return _by_lookup(header)
        if any(each.id >= FIRST_TEMPLATE_ID or each.id == OPTIONS_TEMPLATE_SET for each in sets):
            return None
    if _starts_with_known_set(message, header, knowledge):
        return None
    return TINYOS if _reads_as(TINYOS, message, header) else None


def against_guess(message: bytes, header: Header, knowledge: Knowledge) -> Dialect | None:
    """12. A guess is open to doubt. This is the dialect that a data message speaks for instead: it
    is the one that a new sender would get, and under it the message is all whole records."""
    other = _by_pre_shared(message, header, knowledge) if len(message) > header.size else None
    if other is None or (other is TINYOS) == (knowledge.spoken is TINYOS):
        return None
    for each in read_data_sets(message, header, other, knowledge.implied):
        layout = knowledge.has_template(each.id)
        if not (layout and whole_records(message, each, layout)):
            return None
    return other


def _by_lookup(header: Header) -> Dialect:
    """Among the dialects whose data has Set Headers, which are all read alike."""
    if header.lookup == ARDUINO.data_lookup:
        return ARDUINO
    is_plain_zero = header.lookup == MICROPYTHON.data_lookup and header.extended_set_id is None
    return MICROPYTHON if is_plain_zero else RFC8272


def _starts_with_known_set(message: bytes, header: Header, knowledge: Knowledge) -> bool:
    return bool(knowledge.has_template(message[header.size] + 128))


def _reads_as(dialect: Dialect, message: bytes, header: Header) -> bool:
    try:
        read_data_sets(message, header, dialect, FIRST_TEMPLATE_ID)
    except MalformedError:
        return False
    return True
