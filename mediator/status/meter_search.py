"""Searching, filtering and sorting the meters, without stalling reception.

Looking a meter up in the configuration and folding its name cost many times what a comparison does.
So each meter has a *card* with the results, which lasts until a reload or the next period.
"""

import asyncio
import heapq
from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from itertools import islice
from typing import Any, NamedTuple

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.directory import Directory
from mediator.model.identity import Identity, as_ipv6, packed_address
from mediator.model.rules import ALWAYS, SITE_TAG
from mediator.outputs.formats.sheet import Asked, Sheet
from mediator.status import meter_sheet
from mediator.status.meter_table import MeterTable, loss_of
from mediator.status.spelling import folded, natural, spellings
from mediator.status.states import SLICE, STATE_WORDS, STATES, problems_of
from mediator.status.watch import Watch
from mediator.system import clock

_STATE_TEXTS = {each: f"{each}\n{STATE_WORDS.get(each, '')}" for each in STATES}
_STATE_TEXTS["dropped"] += "\nall dropped"  # The page's totals have these names.
_STATE_TEXTS["waiting"] += "\nno template"
_RANKS = {each: rank for rank, each in enumerate(STATES, 1)}
_ANY = "*"
_MOST_VALUES = 1000
_ROWS_AT_ONCE = 20


class _Card:
    __slots__ = ("domain", "idle_since", "info", "name", "order", "rule", "templates", "text")

    def __init__(self, table: MeterTable, today: Directory, meter: Meter) -> None:
        self.domain, self.templates, self.info = meter.domain, meter.templates, meter.info
        """If one of these changes, the card is out of date."""
        self.rule = rule = table.where.rule(meter)
        self.idle_since = table.where.idle_since(meter)
        name = today.name(meter.identity, rule)
        if self.idle_since not in (None, ALWAYS):
            name = table.where.former_name(meter) or name
        self.name, self.order = folded(name), ""
        """The order is worked out only for the meters that are found."""
        text = f"{name}\n{meter.identity.key}\n{meter.domain or ''}\n{table.dialect(meter) or ''}"
        if meter.info or rule.tags:
            text = "\n".join((text, meter.info or "", *map("=".join, rule.tags.items())))
        self.text = folded(text)


_Test = Callable[[Meter, _Card], object]
_Found = tuple[bool, Any, str, str, Meter]
"""It sorts as the list does: by exactness, the sort key, the name and the key. Last is the meter."""


class _Question(NamedTuple):
    text: str
    states: frozenset[str]
    tags: list[tuple[str, str]]
    alarm: str
    problem: str
    sort: str
    is_descending: bool

    @staticmethod
    def read(asked: Asked) -> "_Question":
        """Raises ValueError."""

        def one(name: str, default: str = "") -> str:
            return asked.get(name, [default])[0].strip()

        if not (states := frozenset(filter(None, asked.get("state", ())))) <= _RANKS.keys():
            raise ValueError(f"state must be one of {', '.join(STATES)}")
        if not all("=" in each for each in asked.get("tag", ())):
            raise ValueError("tag must be like building=A")
        if (order := one("order", "asc")) not in ("asc", "desc"):
            raise ValueError("order must be asc or desc")
        tags = [(key, value) for key, _, value in (t.partition("=") for t in asked.get("tag", ()))]
        filters = states, tags, one("alarm"), one("problem")
        return _Question(
            " ".join(folded(one("q")).split()), *filters, one("sort", "state"), order == "desc"
        )


class MeterSearch:
    """Answers the page's questions about the list of meters. Wrong ones raise ValueError."""

    def __init__(self, fleet: Fleet, table: MeterTable, watch: Callable[[], Watch | None]) -> None:
        self._fleet, self._table, self._watch = fleet, table, watch
        self._cards: dict[Identity, _Card] = {}
        self._cards_of: Directory | None = None

    def _today(self) -> Directory:
        """Return a directory that is one object for as long as no meter's rule changes."""
        return self._fleet.directory.at(clock.date(clock.now()))

    async def _slices(self) -> AsyncIterator[list[tuple[Meter, _Card]]]:
        today, fleet = self._today(), self._fleet
        most = 2 * (len(fleet.meters) + len(fleet.waiting) + len(today))
        if today is not self._cards_of or len(self._cards) > most:
            self._cards_of, self._cards = today, {}
        cards, table = self._cards, self._table
        async for some in table.states.slices():
            pairs = []
            for meter in some:
                card = cards.get(meter.identity)
                if (
                    card is None
                    or card.templates is not meter.templates
                    or card.domain != meter.domain
                    or card.info != meter.info
                ):
                    card = cards[meter.identity] = _Card(table, today, meter)
                pairs.append((meter, card))
            yield pairs

    async def _alarms(self) -> dict[Identity, list[str]]:
        """Return the names of the raised alarms, for each meter that has any."""
        today, watch = self._today(), self._watch()
        return await watch.alarms(today, self._table.alarms) if watch and today.has_alarms else {}

    async def _runs(
        self, question: _Question, alarms: Mapping[Identity, list[str]]
    ) -> list[list[_Found]]:
        """Return the meters that are asked for, in sorted runs."""
        clock.look()
        at, given, table = clock.now(), self._table.states.given, self._table

        def state(meter: Meter, card: _Card) -> str:
            return given(meter, at, card.rule, card.idle_since)

        keys: dict[str, _Test] = {
            "state": lambda m, card: 0 if m.identity in alarms else _RANKS[state(m, card)],
            "name": lambda *_: 0,
            "address": lambda meter, _: _by_address(meter.identity),
            "domain": lambda meter, _: meter.domain,
            "dialect": lambda meter, _: table.dialect(meter) or "",
            "last_heard": lambda meter, _: meter.last_heard,
            "messages": lambda meter, _: meter.messages,
            "loss": lambda meter, _: loss_of(meter) if meter.counter.is_telling else -1,
        }
        if (key := keys.get(question.sort)) is None:
            raise ValueError(f"sort must be one of {', '.join(keys)}")
        tests, is_descending = _tests(question, state, alarms), question.is_descending
        exact, runs = spellings(question.text), []
        async for pairs in self._slices():
            for test in tests:
                pairs = [each for each in pairs if test(*each)]  # noqa: PLW2901
            run = []
            for meter, card in pairs:
                card.order, own = card.order or natural(card.name), meter.identity.key
                is_exact = card.name in exact or own in exact
                run.append((is_exact == is_descending, key(meter, card), card.order, own, meter))
            runs.append(sorted(run, reverse=is_descending))
        return runs

    async def _found(
        self, question: _Question, alarms: Mapping[Identity, list[str]], end: int | None = None
    ) -> tuple[int, list[Meter]]:
        """Return how many meters are found, and those up to the `end` in their order."""
        runs = await self._runs(question, alarms)
        merged = islice(heapq.merge(*runs, reverse=question.is_descending), end)
        meters: list[Meter] = []
        while some := [each[-1] for each in islice(merged, SLICE)]:
            meters += some
            await asyncio.sleep(0)
        total = sum(map(len, runs))
        for run in runs:  # Freeing them all at once would hold up the loop.
            run.clear()
            await asyncio.sleep(0)
        return total, meters

    async def page(self, asked: Asked, offset: int, limit: int) -> dict[str, Any]:
        question, alarms = _Question.read(asked), await self._alarms()
        total, meters = await self._found(question, alarms, offset + limit)
        rows, at = [], clock.now()
        for count, meter in enumerate(meters[offset:], 1):
            rows.append(self._table.row(meter, at, readings=True))
            if count % _ROWS_AT_ONCE == 0:
                await asyncio.sleep(0)
        return {
            "total": total,
            "offset": offset,
            "limit": limit,
            "meters": rows,
            "metersWithAlarms": len(alarms),
            "alarms": Counter(name for names in alarms.values() for name in names),
        }

    async def sheet(self, asked: Asked) -> AsyncGenerator[bytes, None]:
        """Find the meters now, and return what writes them as CSV."""
        style = Sheet(asked, self._fleet.directory.zone)
        question, alarms = _Question.read(asked), await self._alarms()
        _, meters = await self._found(question, alarms)
        return meter_sheet.chunks(self._table, meters, alarms, style)

    async def tags(self) -> dict[str, list[str]]:
        """Return the values of each tag, unless they are too many to choose from."""
        found: defaultdict[str, set[str]] = defaultdict(set)
        async for pairs in self._slices():
            for _, card in pairs:
                for key, value in card.rule.tags.items():
                    if len(found[key]) <= _MOST_VALUES:
                        found[key].add(value)
        return {
            key: sorted(values, key=lambda each: natural(folded(each)))
            for key, values in sorted(found.items(), key=lambda each: natural(folded(each[0])))
            if len(values) <= _MOST_VALUES
        }


def _tests(
    question: _Question, state: Callable[[Meter, _Card], str], alarms: Mapping[Identity, list[str]]
) -> list[_Test]:
    """Return what a meter must all pass, with the cheapest first."""
    tests = [_has_tag(*each) for each in question.tags]
    if question.alarm == _ANY:
        tests.append(lambda meter, _: meter.identity in alarms)
    elif question.alarm:
        tests.append(lambda meter, _: question.alarm in alarms.get(meter.identity, ()))
    tests += [_has_word(word, state, alarms) for word in set(question.text.split())]
    if question.problem:
        part = question.problem.replace(_ANY, "")
        tests.append(lambda meter, _: any(part in each.event for each in problems_of(meter)))
    if question.states:
        tests.append(lambda meter, card: state(meter, card) in question.states)
    return tests


def _has_tag(key: str, value: str) -> _Test:
    if key == SITE_TAG:  # A site includes those behind it, as `outer/inner`.
        return lambda _, card: f"{card.rule.tags.get(key, '')}/".startswith(f"{value}/")
    return lambda _, card: card.rule.tags.get(key) == value


def _has_word(
    word: str, state: Callable[[Meter, _Card], str], alarms: Mapping[Identity, list[str]]
) -> _Test:
    forms, states = spellings(word), {each for each, text in _STATE_TEXTS.items() if word in text}
    raised = {name for names in alarms.values() for name in names}
    meant = {name for name in raised if word in folded(f"alarms\n{name}")}
    if len(forms) == 1 and not (states or meant):
        return lambda _, card: word in card.text

    def has_word(meter: Meter, card: _Card) -> bool:
        if any(map(card.text.__contains__, forms)):
            return True
        if meant and not meant.isdisjoint(alarms.get(meter.identity, ())):
            return True
        return bool(states) and state(meter, card) in states

    return has_word


def _by_address(meter: Identity) -> tuple[str, bytes, str]:
    packed = packed_address(meter.address)
    is_only_address = packed and meter.key == meter.address
    return meter.site or "", as_ipv6(packed), "" if is_only_address else natural(meter.key)
