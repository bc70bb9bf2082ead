"""Looks at each record as it arrives, for what the page could not find out later, or not fast enough.

A sensor's failures are counted here, since only a meter's last few records are kept. And reading every
meter's latest record to find the raised alarms would take seconds in a large fleet, so this notes the
few meters that may have one.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.derived import Alarm
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile, fitted, made_once
from mediator.model.identity import Identity
from mediator.model.rules import Rule
from mediator.model.state import Batch
from mediator.model.template import Layout
from mediator.status.recent import RecentRecords
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.ipfix.decoder import Channel, decoder_for

_AT_ONCE = 100


class _Checks(NamedTuple):
    values: Callable[[bytes], Any]
    fallible: list[tuple[int, float, float, frozenset[float], Channel]]
    """Each has a field's place, its least and greatest valid value, its failure values, and its reading."""
    alarms: list[tuple[int, Callable[[Any], float | None]]]

    def raises_alarm(self, values: Sequence[Any]) -> bool:
        for at, number in self.alarms:  # noqa: SIM110  # A generator would cost more than the rest.
            if number(values[at]):
                return True
        return False


def _can_fail(reading: Element, profile: Profile) -> bool:
    """A float may be NaN, unless it has come as SenML or JSON."""
    is_float = reading.type.startswith("float") and not profile.is_named
    return bool(reading.failure or reading.range or is_float) and not reading.is_binary


@made_once
def _checks(layout: Layout, profile: Profile) -> _Checks | None:
    decoder, fallible, alarms = decoder_for(layout, profile), {}, []
    for channel in decoder.measured:
        at, reading = channel.column.at, channel.reading
        assert reading
        if isinstance(reading.derivation, Alarm):
            alarms.append((at, channel.numbering()))
        elif at not in fallible and _can_fail(reading, profile):
            least, greatest = reading.range or (-math.inf, math.inf)
            fallible[at] = at, least, greatest, reading.failure, channel
    if not (fallible or alarms):
        return None
    values = decoder.fields.reader_of([*fallible, *(at for at, _ in alarms)])
    return _Checks(values, [*fallible.values()], alarms)


class Watch:
    """It holds for one configuration."""

    def __init__(self, fleet: Fleet, recent: RecentRecords) -> None:
        self._fleet, self._recent = fleet, recent
        self._suspects: dict[Identity, list[str] | None] = {}
        """These meters may have an alarm. Each has the names of those, or None if it has yet to be
        read in full since its last record."""
        self._read_under: Directory | None = None

    def note(self, batch: Batch) -> None:
        directory = self._fleet.directory
        if not (directory.profiles or directory.introductions.of):
            return
        date, raised, meters = clock.record_date(batch.time), self._suspects, self._fleet.meters
        last_rule = last_layout = checks = None
        for meter, _, _, layout, _, records, _, _ in batch.data_sets:
            if raised and meter in raised:
                raised[meter] = None
            rule = known.rule if (known := meters.get(meter)) else None
            # Meters of one item often follow each other, and then need no second look-up.
            if rule is None or rule is not last_rule or layout is not last_layout:
                last_rule, last_layout = _if_it_holds(rule, date), layout
                checks = _checks(layout, self._profile(meter, last_rule, date))
            if checks is None:
                continue
            is_single = len(records) == layout.record_length
            for record in (records,) if is_single else layout.split(records):
                values = checks.values(record)
                for at, least, greatest, failure, channel in checks.fallible:
                    value = values[at]  # A float that is no number comes as text.
                    if type(value) is str or not least <= value <= greatest or value in failure:
                        _report_failure(meter, channel, value)
                if checks.alarms and checks.raises_alarm(values):
                    raised[meter] = None

    async def alarms(
        self, today: Directory, read: Callable[[Meter], list[str]]
    ) -> dict[Identity, list[str]]:
        """Return the names of the raised alarms, for each meter that has any. `read` gives a meter's."""
        if self._read_under is None:
            await self._catch_up()
        if self._read_under is not today:  # Some of these meters may have retired or moved.
            self._read_under, self._suspects = today, dict.fromkeys(self._suspects)
        found, suspects = {}, self._suspects
        for count, identity in enumerate(list(suspects), 1):
            meter, names = self._fleet.meters.get(identity), suspects.get(identity)
            if meter and (names := names or read(meter)):
                found[identity] = suspects[identity] = names
            else:
                suspects.pop(identity, None)
            if count % _AT_ONCE == 0:
                await asyncio.sleep(0)
        return found

    async def _catch_up(self) -> None:
        """Look at each meter's latest records, as some have come before this watch."""
        for count, meter in enumerate(list(self._fleet.meters.values()), 1):
            identity = meter.identity
            for date, layout, record in self._recent.newest(identity):
                profile = self._profile(identity, _if_it_holds(meter.rule, date), date)
                checks = _checks(layout, profile)
                if checks and checks.raises_alarm(checks.values(record)):
                    self._suspects[identity] = None
            if count % _AT_ONCE == 0:
                await asyncio.sleep(0)

    def _profile(self, meter: Identity, cached: Rule | None, date: int) -> Profile:
        rule = cached or self._fleet.directory.at(date).rule(meter)
        if rule.calibrate:
            return fitted(rule.profile, tuple(rule.calibrate.items()), None)
        return rule.profile


def _if_it_holds(rule: Rule | None, date: int) -> Rule | None:
    """A meter has cached its latest item, which may not be the one for a record's date."""
    return rule if rule and rule.since <= date < rule.until else None


def _report_failure(meter: Identity, channel: Channel, value: object) -> None:
    assert channel.reading
    what = "which is no number"
    if value in channel.reading.failure:
        what = "by which the sensor says that it has failed"
    elif channel.reading.range and not isinstance(value, str):
        what = "which is outside its range of {} to {}".format(*channel.reading.range)
    report(kinds.SENSOR_FAILED, meter, reading=channel.label, cause=f"it sent {value}, {what}")
