"""`elements`: what a configuration's IPFIX outputs send, in the form that a collector reads."""

import argparse
import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from mediator.cli import field_tables
from mediator.cli.common import CommandError, complain, state_of
from mediator.config.load import Config, load
from mediator.model.elements import (
    BY_NAME,
    TYPE_LENGTHS,
    Element,
    Profile,
    allows_length,
    iana_elements,
)
from mediator.model.instrument import instrument_profile
from mediator.model.reading import IANA_FIELDS, reading_profile
from mediator.model.template import VARIABLE_LENGTH, Field
from mediator.notation.definitions import WRITERS, Definition
from mediator.outputs.formats.added import ADDED_FIELDS
from mediator.outputs.settings import OutputSettings
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.errors import StoreError


def run(options: argparse.Namespace) -> int:
    if options.reader in field_tables.LANGUAGES:
        return field_tables.run(options)
    if options.profile or not options.config:
        raise CommandError(f"--for {options.reader} needs --config, and takes no --profile", 2)
    config = load(options.config)
    outputs = [each for each in config.settings.outputs if each.format_name == "ipfix"]
    if options.output:
        outputs = [each for each in outputs if each.name == options.output]
    if not outputs:
        named = f" called {options.output}" if options.output else ""
        raise CommandError(f"{options.config} has no IPFIX output{named}", 2)
    own = [
        each for each in _own(config, outputs) if options.enterprise in (None, each[0].enterprise)
    ]
    if not own:
        cause = (
            f"no element has the enterprise {options.enterprise}"
            if options.enterprise
            else "no meter has a profile"
        )
        raise CommandError(f"there is nothing to define: {cause}", 2)
    try:
        print("\n".join(WRITERS[options.reader]([*_iana(outputs), *own])))
    except ValueError as error:
        raise CommandError(str(error), 2) from None
    return 0


def _iana(outputs: list[OutputSettings]) -> list[Definition]:
    """Those that the mediator adds."""
    fields = [*IANA_FIELDS] * any(each.records == "readings" for each in outputs)
    fields += [ADDED_FIELDS[name] for each in outputs for name in each.add_fields]
    return [(iana_elements()[each.number], each.length) for each in dict.fromkeys(fields)]


def _profiles(config: Config, outputs: list[OutputSettings]) -> Iterator[Profile]:
    directory, kinds = config.directory, {each.records for each in outputs}
    if "readings" in kinds:
        yield reading_profile(directory.enterprise)
    if "raw" in kinds:
        yield from directory.profiles
        if any(each.protocol == "dtpdia" for each in config.settings.listeners):
            yield instrument_profile(directory.instrument_enterprise)


def _own(config: Config, outputs: list[OutputSettings]) -> list[Definition]:
    """A collector has one meaning for each number, and one number for each name."""
    elements: dict[tuple[int, int], Element] = {}
    for profile in _profiles(config, outputs):
        for key, element in profile.elements.items():
            if element.enterprise == BY_NAME:
                continue
            first = elements.setdefault(key, element)
            if (first.name, first.type) != (element.name, element.type):
                complain(
                    f"{key[0]}/{key[1]} is {first.name}<{first.type}> here, but "
                    f"{element.name}<{element.type}> in {profile.name}; `records: readings` avoids that"
                )
    uses, fields = Counter(each.name.lower() for each in elements.values()), _fields(config)
    definitions = []
    for (enterprise, number), element in elements.items():
        lengths = (f.length for f in fields if f[:2] == (enterprise, number))
        usual = TYPE_LENGTHS[element.type] or VARIABLE_LENGTH
        length = next((each for each in lengths if allows_length(element.type, each)), usual)
        name = element.name + f"_{enterprise}_{number}" * (uses[element.name.lower()] > 1)
        definitions.append((replace(element, name=name), length))
    return definitions


def _fields(config: Config) -> list[Field]:
    """Those in use, the commonest first, for a meter may send a number in fewer octets."""
    layouts = Counter(config.directory.pre_shared)
    with contextlib.suppress(StoreError, OSError):
        for meter in read_contents(state_of(config) / FILE_NAME).meters:
            layouts.update(meter.templates.layouts.values())
    return list(
        dict.fromkeys(field for layout, _ in layouts.most_common() for field in layout.fields)
    )
