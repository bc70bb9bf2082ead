"""Where each device is now and where it has been, by the periods of the items of `meters`."""

from collections.abc import Iterator

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.directory import Directory
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.rules import ALWAYS, FOREVER, Rule
from mediator.status.recent import Profiles
from mediator.system import clock


class Whereabouts:
    """Describes the meters as of now. Without periods it needs only the rule that each has cached."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    @property
    def today(self) -> Directory:
        directory = self._fleet.directory
        return directory.at(clock.date(clock.now())) if directory.has_periods else directory

    def rule(self, meter: Meter) -> Rule:
        if self._fleet.directory.has_periods:
            return self.today.rule(meter.identity)
        return self._fleet.rule_of(meter)

    def name(self, meter: Meter) -> str:
        return self.today.name(meter.identity, self.rule(meter))

    def idle_since(self, meter: Meter) -> int | None:
        """Return None for a device in service, and ALWAYS for one whose first item is yet to
        start. A mote is idle with its sender."""
        if self._fleet.directory.has_periods and not self._is_always_in_service(meter):
            today = self.today
            for each in filter(None, (meter.identity, meter.identity.sender)):
                if (rule := today.rule(each)).is_idle:
                    return rule.since
        return None

    def _is_always_in_service(self, meter: Meter) -> bool:
        """One swap at a site must not cost a look-up for every other meter, each time it is counted."""
        rule, identity = meter.rule, meter.identity
        if identity.source or identity.site or identity in self._fleet.directory.introductions.of:
            return False
        return rule is not None and rule.since == ALWAYS and rule.until == FOREVER

    def last_in_service(self, meter: Meter) -> Directory | None:
        """If a device is retired, return the directory as it was just before."""
        since = self.idle_since(meter)
        if since is None or since == ALWAYS:
            return None
        return self._fleet.directory.at(since - 1)

    def former_name(self, meter: Meter) -> str | None:
        then = self.last_in_service(meter)
        return then.name(meter.identity) if then else None

    def profiles(self, meter: Meter) -> Profiles:
        """Return how a meter's records are read. Those from elsewhere are left out, unless it is
        now at no place."""
        if not self._fleet.directory.has_periods:
            return self._profiles(meter.identity, None, self._fleet.rule_of(meter))
        is_in_service = self.idle_since(meter) is None
        return self._profiles(meter.identity, self.name(meter) if is_in_service else None)

    def predecessors(self, meter: Meter) -> Iterator[tuple[Identity, Profiles]]:
        """Yield the other devices of a meter's place, each with how its records there are read."""
        directory = self._fleet.directory
        if directory.has_periods and not meter.identity.site:
            name = self.name(meter)
            for device in {each.device for each in directory.places.get(name, ())}:
                if device and device != meter.identity:
                    yield device, self._profiles(device, name)

    def _profiles(self, meter: Identity, place: str | None, rule: Rule | None = None) -> Profiles:
        directory = self._fleet.directory
        found: dict[int | None, Profile | None] = {}

        def profile_at(date: int) -> Profile | None:
            then = directory.at(date)
            if then.date not in found:
                name, profile = then.describe(meter, rule)
                found[then.date] = profile if place in (None, name) else None
            return found[then.date]

        return profile_at
