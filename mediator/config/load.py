"""From a file to a checked configuration."""

import contextlib
import difflib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from mediator.config import conflicts, splitting
from mediator.config.document import Document
from mediator.config.mistakes import ConfigError, Location, Mistake
from mediator.config.profiles import ProfileSettings, built_in_profiles, read_profile
from mediator.config.schema import FileSettings, ListenerSettings, MeterSettings, default_state_dir
from mediator.config.validation import validate
from mediator.core.fleet import Fleet
from mediator.core.limits import Limits
from mediator.model.directory import Directory, Rule, inherit
from mediator.model.elements import NO_PROFILE, Element, Profile
from mediator.model.identity import is_authenticated, names_instrument
from mediator.model.selection import Selection
from mediator.model.template import Layout
from mediator.notation import iespec
from mediator.notation.amounts import parse_size
from mediator.notation.settings import suggestion
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.outputs.formats.ipfix import IpfixEncoder
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.tinyipfix.sets import layout_fault

M = TypeVar("M", bound=BaseModel)

_LARGEST_FILE = 256 * 2**20


@dataclass(frozen=True)
class Config:
    """A configuration that has been read and checked, ready to be applied."""

    path: Path
    settings: FileSettings
    directory: Directory
    warnings: list[Mistake]
    """These tell what is valid, but will not work on this machine as it is."""
    unset_variable: str | None = None
    """`state_dir` has this variable, which is not set. It would become a new folder with that very
    name."""

    @property
    def state_dir(self) -> Path:
        return self.settings.state_dir or default_state_dir()

    def configure_fleet(self, fleet: Fleet) -> None:
        domains = self.settings.observation_domains
        fleet.configure(self.directory, self.settings.limits, (domains.first, domains.last))

    async def configure_outputs(self, deliveries: Deliveries) -> None:
        settings = self.settings
        deliveries.store.limits.keep_removed = settings.journal.keep_removed
        await deliveries.configure(settings.outputs, self.directory, settings.shutdown_timeout)


def load(path: Path) -> Config:
    """Raises ConfigError with every mistake that can be found."""
    with contextlib.suppress(MemoryError):
        return _load(path)
    raise ConfigError([Mistake(path, None, (), "there is not enough memory to read this file")])


def _load(path: Path) -> Config:
    document = Document(path, _LARGEST_FILE, _declared_size)
    settings = validate(FileSettings, document.data, document)
    conflicts.check_duplicates(document)
    listeners = _valid(document, "listeners", ListenerSettings, settings)
    conflicts.check_listeners(document, listeners)
    of_files: list[Mistake] = []
    profiles = _profiles(document, settings, of_files)
    meters = _valid(document, "meters", MeterSettings, settings)
    rules = list(_rules(document, meters, profiles))
    if all(profiles.get(meter.profile) for meter in meters.values() if meter.profile):
        splitting.check(document, dict(zip(meters, rules, strict=True)))
    if settings is None or document.mistakes:
        raise ConfigError(document.mistakes)
    unset = _unset_variable(document.data.get("state_dir", ""))
    if unset and settings.state_dir and not settings.state_dir.exists():
        document.add(("state_dir",), f"{unset} is not set, so the daemon will not start")
    else:
        unset = None
    warnings = (
        *_warnings(document, settings),
        *_rival_profiles(settings, rules),
        *splitting.warnings(rules),
    )
    for location, text in warnings:
        document.add(location, text)
    for name, profile in settings.profiles.items():
        profile.warn(document, ("profiles", name))
    directory = Directory(
        rules, settings.dtpdia.enterprise, built_in_profiles().values(), settings.enterprise
    )
    return Config(path, settings, directory, document.mistakes + of_files, unset)


def _unset_variable(path: str) -> str | None:
    found = re.search(r"\$(\w+|\{[^}]*\})", os.path.expandvars(path), re.ASCII)
    return found[0] if found else None


def _declared_size(text: str) -> int:
    """The limit is in the very file that it limits, so it is looked for before parsing."""
    found = re.search(r"^[^#\n]*\bconfig_size: *['\"]?([\w. ]+)", text, re.MULTILINE)
    with contextlib.suppress(ValueError):
        if found:
            return parse_size(found[1])
    return Limits().config_size


def _valid(
    document: Document, section: str, model: type[M], settings: FileSettings | None
) -> dict[int, M]:
    """Return the items of a list that are sound in themselves, even if others are not."""
    if settings:
        return dict(enumerate(getattr(settings, section)))
    found = conflicts.items(document, section)
    return {at: m for at, item in found if (m := validate(model, item, document, (section, at)))}


def _profiles(
    document: Document, settings: FileSettings | None, warnings: list[Mistake]
) -> dict[str, Profile | None]:
    """None stands for a profile that has mistakes of its own."""
    data = document.data if isinstance(document.data, dict) else {}
    own: dict[str, Profile | None] = {}
    inline, files = data.get("profiles"), data.get("profile_files", [])
    for name, item in inline.items() if isinstance(inline, dict) else ():
        profile = validate(ProfileSettings, item, document, ("profiles", name))
        own[name] = profile.profile(name) if profile else None
    if settings:
        paths = settings.profile_files
    else:
        names = files if isinstance(files, list) else [files]
        paths = [
            document.path.absolute().parent / n
            for n in names
            if isinstance(n, str) and n.isprintable()
        ]
    for at, path in enumerate(paths):
        if path.stem in own:
            document.add(("profile_files", at), f"there already is a profile called {path.stem}")
        try:
            own[path.stem] = read_profile(
                path, (settings.limits if settings else Limits()).config_size, warnings
            )
        except ConfigError as error:
            own[path.stem] = None
            document.mistakes += error.mistakes
    return {**built_in_profiles(), **own}


def _rules(
    document: Document, meters: Mapping[int, MeterSettings], profiles: Mapping[str, Profile | None]
) -> Iterator[Rule]:
    bare = {}
    for at, meter in meters.items():
        if meter.profile and meter.profile not in profiles:
            text = f"there is no profile {meter.profile!r}"
            if document.may_suggest(profiles):
                text += f"; {suggestion(meter.profile, profiles)}"
            document.add(("meters", at, "profile"), text)
        bare[at] = Rule(
            meter.match,
            meter.port,
            meter.source,
            meter.name,
            meter.observation_domain,
            None if meter.dialect == "auto" else meter.dialect,
            profiles.get(meter.profile or "") or NO_PROFILE,
            quiet_after=meter.quiet_after,
            split_by=meter.split_by,
        )
    # IESpecs may name the elements of a profile that comes from a wider rule.
    for (at, own), rule in zip(bare.items(), inherit(list(bare.values())), strict=True):
        name = meters[at].profile
        if meters[at].templates and (name is None or profiles.get(name)):
            yield _with_templates(document, at, meters[at], replace(own, profile=rule.profile))
        else:
            yield own


def _with_templates(document: Document, at: int, meter: MeterSettings, rule: Rule) -> Rule:
    layouts: dict[int, Layout] = {}
    defined: list[Element] = []
    for template_id, specifiers in meter.templates.items():
        location: Location = ("meters", at, "templates", str(template_id))
        fields = []
        for index, text in enumerate(specifiers):
            try:
                field, element = iespec.parse(text, _extended(rule.profile, tuple(defined)))
            except ValueError as error:
                document.add((*location, index), str(error))
            else:
                fields.append(field)
                defined += [element] if element else []
        if fault := layout_fault(f"template {template_id}", fields):
            document.add(location, str(fault))
        layouts[template_id] = Layout.of(fields)
    return replace(rule, templates=layouts, profile=_extended(rule.profile, tuple(defined)))


@lru_cache(maxsize=256)
def _extended(profile: Profile, defined: tuple[Element, ...]) -> Profile:
    """A full IESpec names and types an element, as a profile would."""
    if not defined:
        return profile
    return Profile(
        profile.name, {**profile.elements, **{(e.enterprise, e.number): e for e in defined}}
    )


def _warnings(document: Document, settings: FileSettings) -> Iterator[tuple[Location, str]]:
    for section in ("listeners", "outputs"):
        for at, item in enumerate(getattr(settings, section)):
            for key, text in dict.fromkeys(item.warnings()):
                yield (section, at, *key.split(".")), text
    clients: dict[tuple[str, int | None, str], str] = {}
    for at, output in enumerate(settings.outputs):
        if output.client_id and output.url.scheme.startswith("mqtt"):
            twin = clients.setdefault(
                (output.url.host, output.with_port(output.url).port, output.client_id), output.name
            )
            if twin != output.name:
                text = f"output {twin} has this ID too, so the broker will drop each for the other"
                yield ("outputs", at, "client_id"), text
    announcers: dict[tuple[str, int | None, str], str] = {}
    for at, output in enumerate(settings.outputs):
        place = output.url.host, output.with_port(output.url).port, output.discovery_prefix
        if (
            output.home_assistant
            and (twin := announcers.setdefault(place, output.name)) != output.name
        ):
            text = f"output {twin} announces there too, and each would remove the other's sensors"
            yield ("outputs", at, "home_assistant"), text
    names = {meter.name for meter in settings.meters if meter.name}
    for at, output in enumerate(settings.outputs):
        for name in sorted(Selection(output.only or ()).names):
            if name not in names and name.rpartition("#")[0] not in names:
                text = f"{name!r} is no address or prefix, and no item of meters has this name"
                if document.may_suggest(names) and (
                    close := difflib.get_close_matches(name, names, 1)
                ):
                    text += f"; did you mean {close[0]}?"
                yield ("outputs", at, "only"), text
    by_port = any(each.policy.by_port for each in settings.listeners)
    by_credential = any(each.by_credential for each in settings.listeners)
    has_dtpdia = any(each.protocol == "dtpdia" for each in settings.listeners)
    for at, meter in enumerate(settings.meters):
        if meter.port and not by_port:
            yield ("meters", at, "port"), "no listener has identify_by: address_and_port"
        if isinstance(meter.match, str) and is_authenticated(meter.match) and not by_credential:
            yield ("meters", at, "match"), "no listener knows its meters by their credential"
        if names_instrument(meter.source) and not has_dtpdia:
            yield ("meters", at, "source"), "no listener has protocol: dtpdia"


def _rival_profiles(settings: FileSettings, rules: list[Rule]) -> Iterator[tuple[Location, str]]:
    """Type records are scoped to a domain, but libfixbuf for one keeps a single table."""
    if not any(each.encoder is IpfixEncoder and each.type_records for each in settings.outputs):
        return
    first: dict[tuple[int, int], Element] = {}
    for profile, at in {rule.profile: at for at, rule in enumerate(rules)}.items():
        rivals = [
            key
            for key, each in profile.elements.items()
            if _wire_form(first.setdefault(key, each)) != _wire_form(each)
        ]
        if rivals:
            text = "another profile in use gives element {}/{} another meaning".format(*rivals[0])
            yield ("meters", at, "profile"), f"{text}; a collector must keep types apart by domain"


def _wire_form(element: Element) -> bytes:
    return ipfix.type_set(element, ipfix.MAX_MESSAGE)
