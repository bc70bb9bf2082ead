"""Looks at each record as it arrives, for what the page could not find out later, or not fast enough.

A sensor's failures are counted here, since only a meter's last few records are kept. And reading every
meter's latest record to find the raised alarms would take seconds in a large fleet, so this notes the
few meters that may have one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mediator.core.fleet import Fleet
from mediator.model.derived import Alarm
from mediator.model.elements import Element, Profile, fitted, made_once
from mediator.model.identity import Identity
from mediator.model.state import Batch
from mediator.model.template import Layout
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.ipfix.decoder import Channel, decoder_for


class _Checks(NamedTuple):
    values: Callable[[bytes], Any]
    fallible: list[tuple[int, Callable[[Any], bool], Channel]]
    """Each has a field's place, what tells that its value is valid, and its reading."""
    alarms: list[tuple[int, Callable[[Any], float | None]]]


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
            fallible[at] = at, reading.is_valid, channel
    if not (fallible or alarms):
        return None
    return _Checks(decoder.fields.values, [*fallible.values()], alarms)


class Watch:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.alarms: dict[Identity, list[str] | None] = {}
        """These meters may have an alarm. Whoever has found out which puts their names here, and the
        meter's next record makes that None again."""

    def note(self, batch: Batch) -> None:
        """This runs for each Data Set, so it uses the rule that a meter has cached, if that holds."""
        directory, meters = self._fleet.directory, self._fleet.meters
        if not (directory.profiles or directory.introductions.of):
            return
        date, raised = clock.record_date(batch.time), self.alarms
        last = checks = None
        for meter, _, _, layout, _, records, _, _ in batch.data_sets:
            if raised and meter in raised:
                raised[meter] = None
            rule = meters[meter].rule if meter in meters else None
            if rule is None or not rule.since <= date < rule.until:
                rule = directory.at(date).rule(meter)
            profile = rule.profile
            if rule.calibrate:
                profile = fitted(profile, tuple(rule.calibrate.items()), None)
            if (layout, profile) != last:
                last, checks = (layout, profile), _checks(layout, profile)
            if checks is None:
                continue
            is_single = len(records) == layout.record_length
            for record in (records,) if is_single else layout.split(records):
                values = checks.values(record)
                for at, is_valid, channel in checks.fallible:
                    if isinstance(value := values[at], str) or not is_valid(value):
                        _report_failure(meter, channel, value)
                for at, number in checks.alarms:
                    if number(values[at]):
                        raised[meter] = None


def _report_failure(meter: Identity, channel: Channel, value: object) -> None:
    assert channel.reading
    what = "which is no number"
    if value in channel.reading.failure:
        what = "by which the sensor says that it has failed"
    elif channel.reading.range and not isinstance(value, str):
        what = "which is outside its range of {} to {}".format(*channel.reading.range)
    report(kinds.SENSOR_FAILED, meter, reading=channel.label, cause=f"it sent {value}, {what}")
