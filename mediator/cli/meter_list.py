"""`meters --csv`: the meters heard so far, as a file for `meter_files`."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from typing import Any

from mediator.cli.common import complain
from mediator.config.load import Config
from mediator.config.meter_columns import KEYS, heading_of
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity
from mediator.model.meter_clock import NAMED_CLOCKS
from mediator.model.rules import ALWAYS, FOREVER, SITE_TAG, Rule, overlaps
from mediator.notation.sheets import as_text

_USUAL = ("match", "port", "source", "name", "since", "until", "profile")
"""These columns are there to be filled in. Other keys get one only if a meter has them."""
_CLOCKS = {clock: word for word, clock in NAMED_CLOCKS.items()}


def meter_file(rows: Iterable[dict[str, Any]], config: Config | None) -> bytes:
    """Return the file for these rows of the meter table."""
    heard = (row for row in rows if row["lastHeard"])
    rules = _with_own_names([rule for row in heard for rule in _rules(row, config)])
    items = [_item(rule, config.settings.timezone if config else UTC) for rule in rules]
    others = [key for key in KEYS if key not in _USUAL and any(item.get(key) for item in items)]
    keys, tags = [*_USUAL, *others], sorted({tag for rule in rules for tag in rule.tags})
    writer = csv.writer(file := io.StringIO(), lineterminator="\n")
    writer.writerow([*keys, *(as_text(heading_of(tag)) for tag in tags)])
    for rule, item in zip(rules, items, strict=True):
        values = (*map(item.get, keys), *map(rule.tags.get, tags))
        writer.writerow(as_text(each) if isinstance(each, str) else each for each in values)
    if any(r.calibrate or r.templates or (r.clock and r.clock not in _CLOCKS) for r in rules):
        complain(
            "calibrate, templates and a clock's epoch or zone have no column, and are left out"
        )
    text = file.getvalue()
    # Excel reads a file as UTF-8 only if it has a byte order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _rules(row: dict[str, Any], config: Config | None) -> Iterator[Rule]:
    """Yield a rule for each period of a meter, and for that meter alone. Only the configuration
    knows the periods; a row says what holds today."""
    meter = Identity.parse(row["key"])
    if config:
        periods = [each for each in config.directory.periods(meter) if not each.is_idle]
    else:
        name = row["meter"] if row["meter"] != meter.at_its_site.key else None
        profile = Profile(row["profile"] or "", {})
        periods = [Rule(name=name, profile=profile, tags=row.get("tags") or {})]
    for each in periods:
        rule = each
        if config and meter in config.directory.introductions.of:
            # A profile that a sender has introduced has no name here, and the site has its own column.
            tags = {k: text for k, text in each.tags.items() if not (meter.site and k == SITE_TAG)}
            is_own = each.profile.name in {one.name for one in config.directory.profiles}
            rule = replace(each, tags=tags, profile=each.profile if is_own else NO_PROFILE)
        domain = rule.domain if rule.device == meter else None
        yield replace(
            rule,
            match=meter.address,
            port=meter.port,
            source=meter.source,
            site=meter.site,
            domain=domain,
        )


def _with_own_names(rules: list[Rule]) -> list[Rule]:
    """A wide item gives one name to several meters, but two rows may not share a name at one time."""
    shared = {
        (rules[later].site, rules[later].name) for key, _, later in overlaps(rules) if key == "name"
    }
    return [_renamed(rule) if (rule.site, rule.name) in shared else rule for rule in rules]


def _renamed(rule: Rule) -> Rule:
    return replace(rule, name=f"{rule.name} {Identity.of(str(rule.match), rule.port, rule.source)}")


def _item(rule: Rule, zone: tzinfo) -> dict[str, object]:
    item: dict[str, object] = {
        "match": rule.match,
        "port": rule.port,
        "source": rule.source,
        "from_site": rule.site,
        "name": rule.name,
        "observation_domain": rule.domain,
    }
    for key, date in (("since", rule.since), ("until", rule.until)):
        if ALWAYS < date < FOREVER:
            item[key] = datetime.fromtimestamp(date // 1000, zone).isoformat(" ")
    if rule.quiet_after:
        item["quiet_after"] = f"{rule.quiet_after:.12g}s"
    if rule.clock:
        item["clock"] = _CLOCKS.get(rule.clock)
    if rule.source is None:
        item |= {"dialect": rule.dialect, "split_by": rule.split_by}
    if rule.source is None or rule.is_for_mote:
        item["profile"] = rule.profile.name
    return item
