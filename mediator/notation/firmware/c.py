"""A header for firmware/c/tinyipfix.c: for each template its fields, a struct, and a function that
adds one. It is C99, and C++ too."""

import re
from collections.abc import Iterator, Mapping

from mediator.model.elements import Profile
from mediator.model.template import Layout
from mediator.notation.firmware.members import (
    ID_OFFSET,
    NOTICE,
    Member,
    identifier,
    least_frame,
    members,
)

_TAKEN = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl
    concept const consteval constexpr constinit const_cast continue co_await co_return co_yield
    decltype default delete do double dynamic_cast else enum errno explicit export extern false float
    for friend goto i386 if inline int linux long mutable namespace new noexcept not not_eq nullptr
    operator or or_eq private protected public register reinterpret_cast requires restrict return
    short signed sizeof static static_assert static_cast struct switch template this thread_local
    throw true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void
    volatile while xor xor_eq"""


def _spell(name: str) -> str:
    """A name in capitals may be a macro, as a chip's registers are."""
    name = re.sub(r"\W", "_", name.lower() if name.isupper() else name, flags=re.ASCII)
    return f"{name}_" if name in _TAKEN.split() or name.endswith("_t") else name


def _declaration(member: Member) -> str:
    name, kind, length = member.name, member.kind, member.field.length
    if kind in ("string", "octets"):
        return f"{'char' if kind == 'string' else 'uint8_t'} {name}[{length}];"
    if kind == "float":
        return f"{'float' if length == 4 else 'double'} {name};"
    return f"{'u' * (kind != 'signed')}int{8 * member.width}_t {name};"


def _put(value: str, length: int) -> Iterator[str]:
    if length > 4:
        yield f"at = tinyipfix_put(at, (uint32_t)((uint64_t){value} >> 32), {length - 4});"
    yield f"at = tinyipfix_put(at, (uint32_t){value}, {min(length, 4)});"


def _packing(member: Member) -> Iterator[str]:
    """RFC 7011 sections 6.1 and 6.2."""
    value, kind, length = f"record->{member.name}", member.kind, member.field.length
    if kind == "octets":
        yield f"for (size_t n = 0; n < {length}; n++)"
        yield f"    *at++ = {value}[n];"
    elif kind == "string":  # whatever follows its end is not sent
        yield f"for (size_t n = 0; n < {length}; n++, at++)"
        yield f"    *at = n && !at[-1] ? 0 : (uint8_t){value}[n];"
    elif kind == "boolean":
        yield f"*at++ = {value} ? 1 : 2;"
    elif kind == "float":
        real = "float" if length == 4 else "double"
        yield "{"
        if length == 8:
            yield "    /* Where double is smaller, as on AVR, give this field the length [4]. */"
            yield "    (void)sizeof(char[sizeof(double) == 8 ? 1 : -1]);"
        yield f"    union {{ {real} real; uint{8 * length}_t bits; }} both = {{{value}}};"
        yield from (f"    {line}" for line in _put("both.bits", length))
        yield "}"
    else:
        if length < member.width:
            most = (1 << 8 * length - (kind == "signed")) - 1
            too_low = f" || {value} < -{most + 1}L" * (kind == "signed")
            yield f"if ({value} > {most}{too_low})"
            yield "    return TINYIPFIX_INVALID;"
        yield from _put(value, length)


def _template(profile: Profile, template_id: int, layout: Layout) -> Iterator[str]:
    name, own = identifier(profile, template_id), members(layout, profile, _spell)
    yield f"static const tinyipfix_field {name}_fields[] = {{"
    for each in own:
        enterprise, number, length = each.field
        yield f"    {{{enterprise}UL, {number}, {length}}}, /* {each.name} */"
    yield "};"
    yield f"#define {name.upper()}_TEMPLATE {{{name}_fields, {len(own)}, {template_id - ID_OFFSET}, 0}}"
    yield "/* The smallest buffer that will do. A Sequence Number of 16 bits needs one octet more. */"
    yield f"#define {name.upper()}_LEAST_SIZE {least_frame(template_id, layout)}"
    yield "\ntypedef struct {"
    for each in own:
        yield f"    {_declaration(each)}" + (f" /* {each.remark} */" if each.remark else "")
    yield f"}} {name}_record;\n"
    start = f"static inline int {name}_add("
    yield f"{start}tinyipfix_exporter *exporter, tinyipfix_template *layout,"
    yield f"{' ' * len(start)}const {name}_record *record)\n{{"
    yield f"    uint8_t octets[{layout.record_length}], *at = octets;\n"
    yield f"    if (layout->id != {template_id - ID_OFFSET})\n        return TINYIPFIX_INVALID;"
    yield from (f"    {line}" for each in own for line in _packing(each))
    yield "    return tinyipfix_add(exporter, layout, octets, (size_t)(at - octets));\n}\n"


def write(profile: Profile, templates: Mapping[int, Layout]) -> Iterator[str]:
    guard = f"TINYIPFIX_PROFILE_{identifier(profile).upper()}"
    yield f'/* {NOTICE} */\n\n#ifndef {guard}\n#define {guard}\n\n#include "tinyipfix.h"\n'
    for template_id, layout in templates.items():
        yield from _template(profile, template_id, layout)
    yield "#endif"
