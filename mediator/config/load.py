"""From a file to a checked configuration."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from mediator.config import brokers, conflicts, splitting
from mediator.config.document import Document
from mediator.config.meters import MeterSettings
from mediator.config.mistakes import ConfigError, Location, Mistake
from mediator.config.profiles import ProfileSettings, Written, built_in_profiles, resolve
from mediator.config.schema import FileSettings, ListenerSettings, default_state_dir
from mediator.config.validation import validate
from mediator.core.fleet import Fleet
from mediator.core.limits import Limits
from mediator.core.protocols import PROTOCOLS
from mediator.model.directory import Directory
from mediator.model.elements import BY_NAME, NO_PROFILE, Element, Profile
from mediator.model.identity import is_authenticated, names_instrument
from mediator.model.instrument import instrument_profile
from mediator.model.rules import Rule, with_starts
from mediator.model.selection import unknown_names
from mediator.model.template import Layout
from mediator.notation import iespec
from mediator.notation.amounts import parse_size
from mediator.notation.dates import parse_zone
from mediator.notation.settings import KeyMistakesError, near, suggestion
from mediator.notation.text import has_controls
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.outputs.formats.ipfix import IpfixEncoder
from mediator.outputs.formats.rows import unknown_reading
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

    def configure_fleet(self, fleet: Fleet, sent_until: int = 0) -> None:
        domains = self.settings.observation_domains
        fleet.configure(
            self.directory, self.settings.limits, (domains.first, domains.last), sent_until
        )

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
    of_files: list[Mistake] = []
    if isinstance(document.data, dict) and "meter_files" in document.data:
        from mediator.config import meter_files  # noqa: PLC0415

        of_files += meter_files.include(document)
    settings = validate(FileSettings, document.data, document)
    conflicts.check_duplicates(document)
    listeners = _valid(document, "listeners", ListenerSettings, settings)
    conflicts.check_listeners(document, listeners)
    profiles = _profiles(document, settings, of_files)
    meters = _valid(document, "meters", MeterSettings, settings)
    by_place = _rules(document, meters, profiles, _zone(document, settings))
    rules = list(by_place.values())
    conflicts.check_meters(document, by_place)
    if all(profiles.get(meter.profile) for meter in meters.values() if meter.profile):
        splitting.check(document, by_place)
        _check_calibrations(document, by_place, _brings_names(listeners.values()))
    if settings:
        _check_starts(document, settings)
    if settings is None or document.mistakes:
        raise ConfigError(document.mistakes)
    unset = _unset_variable(document.data.get("state_dir", ""))
    if unset and settings.state_dir and not settings.state_dir.exists():
        document.add(("state_dir",), f"{unset} is not set, so the daemon will not start")
    else:
        unset = None
    directory = Directory(
        rules,
        settings.dtpdia.enterprise,
        built_in_profiles().values(),
        settings.enterprise,
        settings.timezone,
        has_sites=any(each.relayed for each in settings.listeners),
    )
    warnings = (
        *_warnings(settings),
        *_idle_selections(document, settings, directory.words),
        *_idle_urgencies(settings, directory),
        *_rival_profiles(settings, rules),
        *splitting.warnings(rules),
        *conflicts.short_gaps(rules),
        *conflicts.bare_euis(document),
        *brokers.warnings(settings.listeners, settings.outputs),
    )
    if document.is_empty("history"):
        document.add(("history",), "this keeps nothing; for the defaults, write `history: {}`")
    for location, text in warnings:
        document.add(location, text)
    for name, profile in settings.profiles.items():
        profile.warn(document, ("profiles", name))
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
    own: dict[str, Written] = {}
    inline, files = data.get("profiles"), data.get("profile_files", [])
    for name, item in inline.items() if isinstance(inline, dict) else ():
        place = "profiles", name
        own[name] = Written(validate(ProfileSettings, item, document, place), document, place)
    if settings:
        paths = settings.profile_files
    else:
        names = files if isinstance(files, list) else [files]
        paths = [
            document.path.absolute().parent / n
            for n in names
            if isinstance(n, str) and not has_controls(n)
        ]
    for at, path in enumerate(paths):
        if path.stem in own:
            document.add(("profile_files", at), f"there already is a profile called {path.stem}")
        try:
            own[path.stem] = Written.read(
                path, (settings.limits if settings else Limits()).config_size
            )
        except ConfigError as error:
            own[path.stem] = Written(None, document)
            document.mistakes += error.mistakes
    profiles = resolve(own)
    for profile, file, _ in own.values():
        if file is not document:
            document.mistakes += file.mistakes
            if profile and not file.mistakes:
                profile.warn(file)
                warnings += file.mistakes
    return profiles


def _rules(
    document: Document,
    meters: Mapping[int, MeterSettings],
    profiles: Mapping[str, Profile | None],
    zone: tzinfo,
) -> dict[int, Rule]:
    """Return the rules by their places in `meters`."""
    bare = {}
    for at, meter in meters.items():
        if meter.profile and meter.profile not in profiles:
            text = f"there is no profile {meter.profile!r}"
            if document.may_suggest(profiles):
                text += f"; {suggestion(meter.profile, profiles)}"
            document.add(("meters", at, "profile"), text)
        try:
            bare[at] = meter.rule(profiles.get(meter.profile or "") or NO_PROFILE, zone)
        except KeyMistakesError as error:
            for key, text in error.mistakes:
                document.add(("meters", at, key), text)
    rules = dict(zip(bare, with_starts(list(bare.values())), strict=True))
    if not any(meter.templates for meter in meters.values()):
        return rules
    # IESpecs may name the elements of a profile that comes from a wider rule.
    for at, rule in zip(bare, Directory(list(rules.values())).rules, strict=True):
        name = meters[at].profile
        if meters[at].templates and (name is None or profiles.get(name)):
            own = replace(rules[at], profile=rule.profile)
            rules[at] = _with_templates(document, at, meters[at], own)
    return rules


def _zone(document: Document, settings: FileSettings | None) -> tzinfo:
    if settings:
        return settings.timezone
    with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError):
        return parse_zone(document.data["timezone"])
    return UTC


def _brings_names(listeners: Iterable[ListenerSettings]) -> bool:
    return any(PROTOCOLS[each.protocol].brings_names for each in listeners)


def _check_calibrations(document: Document, rules: Mapping[int, Rule], may_be_any: bool) -> None:
    """A wide item or a mote's may calibrate a reading of any profile, as its meters have several."""
    if not any(rule.calibrate for rule in rules.values()):
        return
    directory = Directory(list(rules.values()))
    for (at, own), rule in zip(rules.items(), directory.rules, strict=True):
        profiles = [rule.profile] if rule.profile.elements else directory.profiles
        if names_instrument(rule.source):
            profiles = [instrument_profile(directory.instrument_enterprise)]
        for name, (scale, _) in own.calibrate.items():
            known = {
                e.name: e for each in profiles for e in each.elements.values() if _is_scaled(e)
            }
            if name not in known and may_be_any:
                continue
            if name not in known:
                hint = suggestion(name, known) if known else "give the meter a profile"
                text = f"no reading that can be calibrated is called {name!r}; {hint}"
                document.add(("meters", at, "calibrate", name), text)
            elif known[name].total and scale <= 0:
                text = "a counter with a total needs a scale above 0"
                document.add(("meters", at, "calibrate", name), text)


def _check_starts(document: Document, settings: FileSettings) -> None:
    for at, output in enumerate(settings.outputs):
        if output.start is None:
            continue
        if not settings.history:
            document.add(
                ("outputs", at, "start"), "this needs a history; add `history: {keep: 400d}`"
            )
        try:
            output.start.date(0, settings.timezone)
        except ValueError as error:
            document.add(("outputs", at, "start"), str(error))


def _is_scaled(element: Element) -> bool:
    return bool(element.is_reading or element.alarms) and not element.is_binary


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


def _warnings(settings: FileSettings) -> Iterator[tuple[Location, str]]:
    for section in ("listeners", "outputs"):
        for at, item in enumerate(getattr(settings, section)):
            for key, text in dict.fromkeys(item.warnings()):
                yield (section, at, *key.split(".")), text
    if settings.admin:
        for key, text in settings.admin.warnings():
            yield ("admin", *key.split(".")), text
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
    by_port = any(each.policy.by_port for each in settings.listeners)
    by_credential = any(each.by_credential for each in settings.listeners)
    has_dtpdia = any(each.protocol == "dtpdia" for each in settings.listeners)
    is_head_end = any(each.relayed for each in settings.listeners)
    for at, meter in enumerate(settings.meters):
        if is_head_end:  # Its gateways may have any listeners.
            break
        if meter.from_site:
            yield ("meters", at, "from_site"), "no listener has relayed: true"
        if meter.port and not by_port:
            yield ("meters", at, "port"), "no listener has identify_by: address_and_port"
        if isinstance(meter.match, str) and is_authenticated(meter.match) and not by_credential:
            yield ("meters", at, "match"), "no listener knows its meters by their credential"
        if names_instrument(meter.source) and not has_dtpdia:
            yield ("meters", at, "source"), "no listener has protocol: dtpdia"


def _idle_selections(
    document: Document, settings: FileSettings, words: set[str]
) -> Iterator[tuple[Location, str]]:
    """Warn of each name, pattern or tag in `only` that no item has. Some senders bring further ones."""
    if _brings_names(settings.listeners):
        return
    for at, output in enumerate(settings.outputs):
        for name in unknown_names(output.only or (), words):
            what = "tag" if "=" in name else "name"
            text = f"{name!r} is no address or prefix, and no item of meters has this {what}"
            if document.may_suggest(words) and (close := near(name, words)):
                text += f"; did you mean {close}?"
            yield ("outputs", at, "only"), text


def _idle_urgencies(settings: FileSettings, directory: Directory) -> Iterator[tuple[Location, str]]:
    if _brings_names(settings.listeners):
        return
    for at, output in enumerate(settings.outputs):
        for key in ("urgent", "on_change"):
            for text in getattr(output, key) or ():
                if mistake := unknown_reading(text, directory):
                    yield ("outputs", at, key), mistake


def _rival_profiles(settings: FileSettings, rules: list[Rule]) -> Iterator[tuple[Location, str]]:
    """Type records are scoped to a domain, but libfixbuf for one keeps a single table."""
    if not any(each.encoder is IpfixEncoder and each.type_records for each in settings.outputs):
        return
    first: dict[tuple[int, int], Element] = {}
    for profile, at in {rule.profile: at for at, rule in enumerate(rules)}.items():
        rivals = [
            key
            for key, each in profile.elements.items()
            if each.enterprise != BY_NAME
            and _wire_form(first.setdefault(key, each)) != _wire_form(each)
        ]
        if rivals:
            text = "another profile in use gives element {}/{} another meaning".format(*rivals[0])
            yield ("meters", at, "profile"), f"{text}; a collector must keep types apart by domain"


def _wire_form(element: Element) -> bytes:
    return ipfix.type_set(element, ipfix.MAX_MESSAGE)
