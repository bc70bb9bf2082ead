"""Summaries as records, so that the formats can write them as they write any other."""

import struct
from functools import lru_cache
from hashlib import blake2s

from mediator.model.directory import Description, Directory
from mediator.model.elements import Element, Profile
from mediator.model.identity import Identity
from mediator.model.rules import NO_RULE, Rule
from mediator.model.state import DataSet, Entry
from mediator.model.template import SUMMARY, Field, Layout
from mediator.outputs.reduction.intervals import Every
from mediator.outputs.reduction.summary import Series, Summary

_ENTERPRISE = 2**32 - 1
"""The made-up fields have this number, which no format shows."""


class _Told(Directory):
    """Gives each meter the rule that it has been told, whatever the date."""

    def __init__(self, real: Directory, told: dict[Identity, Rule]) -> None:
        super().__init__((), real.instrument_enterprise, (), real.enterprise, real.zone)
        self.tag_keys, self.told = real.tag_keys, told

    def at(self, date: int) -> Directory:
        return self

    def rule(self, identity: Identity) -> Rule:
        return self.told.get(identity, NO_RULE)

    def describe(self, identity: Identity, rule: Rule | None = None) -> Description:
        own = self.rule(identity)
        return Description(own.name or identity.key, own.profile)


@lru_cache(maxsize=1024)
def _shape(columns: tuple[tuple[Series, bool], ...]) -> tuple[Profile, Layout, struct.Struct]:
    """Return what describes a record that has these series, each a whole number or not."""
    elements = {}
    for number, (series, is_whole) in enumerate(columns):
        kind = "signed64" if is_whole else "float64"
        elements[_ENTERPRISE, number] = Element(
            _ENTERPRISE, number, series.label, kind, unit=series.unit
        )
    codes = "".join("q" if is_whole else "d" for _, is_whole in columns)
    return (
        Profile("", elements),
        Layout.of(Field(*each, 8) for each in elements),
        struct.Struct(f"!{codes}"),
    )


class StandIns:
    """Each entry that it makes must be encoded before the next, with `directory` as it is then."""

    def __init__(self, real: Directory, every: Every) -> None:
        self._real, self._every = real, every
        self.directory = _Told(real, {})

    def entry(self, summary: Summary) -> Entry:
        values, meter = summary.values(), Identity.parse(summary.key)
        columns = tuple((k, isinstance(v, int) and abs(v) < 2**63) for k, v in values.items())
        profile, layout, form = _shape(columns)
        tags = self._real.at(summary.arrival).tags(meter)
        rule, told = (
            Rule(source=meter.source, name=summary.name, profile=profile, tags=tags),
            self.directory.told,
        )
        if told.get(meter, rule) != rule:  # The formats remember what one directory has said.
            self.directory = _Told(self._real, told)
        told[meter] = rule
        # The same interval gets the same `id` in each export.
        run = blake2s(
            f"{summary.name} {summary.start} {tuple(self._every)}".encode(), digest_size=6
        )
        record = DataSet(meter, summary.domain, SUMMARY, layout, 0, form.pack(*values.values()))
        return Entry(0, 1, summary.start, int.from_bytes(run.digest()), [record])
