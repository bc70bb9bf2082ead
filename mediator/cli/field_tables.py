"""`elements --for c` and `--for micropython`: a profile's templates, as a meter's source code."""

import argparse

from mediator.cli.common import CommandError, named_profile
from mediator.config.load import Config, load
from mediator.model.elements import NO_PROFILE, TYPE_LENGTHS, Profile
from mediator.model.rules import Rule
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.notation.firmware import c, micropython
from mediator.notation.firmware.members import ID_OFFSET, set_lengths

LANGUAGES = {"c": c.write, "micropython": micropython.write}

_MAX_SET, _LAST_ID = 255, 255 + ID_OFFSET
_DIALECT = "rfc8272"
_LISTING = "under templates, in an item of meters that has this profile, and give --config"


def run(options: argparse.Namespace) -> int:
    if options.output or options.enterprise:
        raise CommandError("--output and --enterprise apply only to collectors", 2)
    if not (options.config or options.profile):
        raise CommandError("give --config, or --profile, or both", 2)
    if options.config:
        profile, templates = _in_use(load(options.config), options.profile)
    else:
        profile, templates = named_profile(options.profile), {}
    templates = dict(sorted(templates.items())) or {FIRST_TEMPLATE_ID: _whole(profile)}
    for template_id, layout in templates.items():
        _check(template_id, layout)
    print("\n".join(LANGUAGES[options.reader](profile, templates)))
    return 0


def _in_use(config: Config, name: str | None) -> tuple[Profile, dict[int, Layout]]:
    """With the templates that are pre-shared for its meters."""
    by_name: dict[str, list[Rule]] = {}
    for rule in config.directory.rules:
        if rule.profile is not NO_PROFILE:
            by_name.setdefault(rule.profile.name, []).append(rule)
    if not by_name:
        raise CommandError(f"no item of meters in {config.path} has a profile", 2)
    if name is None and len(by_name) == 1:
        (name,) = by_name
    if name not in by_name:
        raise CommandError(f"--profile must name one that meters uses: {', '.join(by_name)}", 2)
    heard = {each.policy.dialect for each in config.settings.listeners}
    rules = [r for r in by_name[name] if {None, _DIALECT} & ({r.dialect} if r.dialect else heard)]
    if not rules:
        cause = f"the exporter speaks {_DIALECT}, and dialect has the daemon read these meters otherwise"
        raise CommandError(f"{cause}; leave that key out", 2)
    templates: dict[int, Layout] = {}
    for rule in rules:
        for template_id, layout in rule.templates.items():
            if templates.setdefault(template_id, layout) is not layout:
                cause = f"meters with this profile differ in their template {template_id}"
                raise CommandError(f"{cause}; give each form an ID of its own", 2)
    elements = {key: e for rule in rules for key, e in rule.profile.elements.items()}
    return Profile(name, elements), templates


def _whole(profile: Profile) -> Layout:
    for each in profile.elements.values():
        if not TYPE_LENGTHS[each.type]:
            cause = f"{each.name} needs a length, as in {each.name}[8]"
            raise CommandError(f"{cause}. List the fields {_LISTING}", 2)
    # Sorted, so that tidying the profile does not change the template under its ID.
    return Layout.of(
        sorted(Field(*key, TYPE_LENGTHS[e.type]) for key, e in profile.elements.items())
    )


def _check(template_id: int, layout: Layout) -> None:
    if template_id > _LAST_ID:
        raise CommandError(f"template {template_id}: RFC 8272 has no ID above {_LAST_ID}", 2)
    for what, length in zip(("its fields", "one record"), set_lengths(layout), strict=True):
        if length > _MAX_SET:
            cause = f"{what} would need a Set of {length} octets, and the most is {_MAX_SET}"
            raise CommandError(f"template {template_id}: {cause}. Divide it {_LISTING}", 2)
