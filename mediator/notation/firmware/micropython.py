"""A module for firmware/micropython/tinyipfix.py."""

from collections.abc import Iterator, Mapping

from mediator.model.elements import Profile
from mediator.model.template import Layout
from mediator.notation.firmware.members import ID_OFFSET, NOTICE, identifier, least_frame, members


def write(profile: Profile, templates: Mapping[int, Layout]) -> Iterator[str]:
    yield f"# {NOTICE}\n\nfrom tinyipfix import Template"
    for template_id, layout in templates.items():
        least = least_frame(template_id, layout)
        yield f"\n# It needs a size of {least}, or one more with sequence_bits=16."
        yield f"{identifier(profile, template_id).upper()} = Template({template_id - ID_OFFSET}, ("
        for name, field, kind, _, remark in members(layout, profile):
            yield f"    {(name, *field, kind)!r}," + (f"  # {remark}" if remark else "")
        yield "))"
