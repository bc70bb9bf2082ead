"""Summaries as records, so that the formats can write them as they write any other."""

import struct
from functools import lru_cache
from hashlib import blake2s
from typing import Any

from mediator.model.directory import Description, Directory
from mediator.model.elements import Element, Profile
from mediator.model.identity import Identity, name_of
from mediator.model.rules import NO_RULE, Rule
from mediator.model.state import DataSet, Entry
from mediator.model.template import SUMMARY, Field, Layout
from mediator.outputs.reduction.intervals import Intervals
from mediator.outputs.reduction.summary import Series, Summary

_ENTERPRISE = 2**32 - 1
"""The made-up fields have this number, which no format shows."""


class _Told(Directory):
    """Gives each meter the rule that it has been told, whatever the date."""

    def __init__(self, real: Directory) -> None:
        super().__init__((), real.instrument_enterprise, (), real.enterprise, real.zone)
        self.tag_keys, self.introductions = real.tag_keys, real.introductions
        self.told: dict[Identity, Rule] = {}

    def at(self, date: int) -> Directory:
        return self

    def rule(self, identity: Identity) -> Rule:
        return self.told.get(identity, NO_RULE)

    def describe(self, identity: Identity, rule: Rule | None = None) -> Description:
        own = self.rule(identity)
        return Description(own.name or identity.key, own.profile)


class _Date(int):
    """The date of a stand-in, which brings its own directory along.

    A format asks for the directory at an entry's date, and a plain date would not do: a summary is
    dated at its interval's start, when its device may have been elsewhere, and no profile has its fields.
    """

    directory: Directory


class Telling(Directory):
    """The real directory, for formats that are also given stand-ins."""

    def __init__(self, real: Directory) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def at(self, date: int) -> Directory:
        return date.directory if isinstance(date, _Date) else self._real.at(date)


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
    """Makes an entry of a summary. The format that is given those needs a `Telling` directory."""

    def __init__(self, real: Directory, every: Intervals) -> None:
        self._real, self._every = real, every
        self._directory = _Told(real)

    def entry(self, summary: Summary) -> Entry:
        values, meter = summary.values(), Identity.parse(summary.key)
        columns = tuple((k, isinstance(v, int) and abs(v) < 2**63) for k, v in values.items())
        profile, layout, form = _shape(columns)
        tags = self._real.at(summary.arrival).tags(meter)
        rule = Rule(source=meter.source, name=name_of(summary.name), profile=profile, tags=tags)
        if self._directory.told.setdefault(meter, rule) != rule:
            # Earlier entries need the old rule, and the formats remember what a directory has said.
            self._directory = _Told(self._real)
            self._directory.told[meter] = rule
        date = _Date(summary.start)
        date.directory = self._directory
        # The same interval gets the same `id` in each export.
        every = tuple(self._every.at(summary.start))
        run = blake2s(f"{summary.name} {summary.start} {every}".encode(), digest_size=6)
        record = DataSet(meter, summary.domain, SUMMARY, layout, 0, form.pack(*values.values()))
        return Entry(0, 1, date, int.from_bytes(run.digest()), [record])
