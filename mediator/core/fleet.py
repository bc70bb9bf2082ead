"""All meters, whatever their protocol: admission, domains, held data and what has changed."""

import contextlib
from collections import OrderedDict, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from weakref import WeakValueDictionary

from mediator.core.budget import TemplateBudget
from mediator.core.clocks import Clocks
from mediator.core.counting import Counting
from mediator.core.domains import FULL_RANGE, Domains
from mediator.core.held import HeldData
from mediator.core.introducer import Introducer
from mediator.core.ledger import Ledger
from mediator.core.limits import Limits
from mediator.core.memos import Memos
from mediator.core.meter import Meter
from mediator.core.sites import Site, stored_sites
from mediator.core.tally import Dater
from mediator.core.timestamps import Timestamps
from mediator.core.totals import Totals
from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.introductions import Introduction
from mediator.model.rules import Rule
from mediator.model.state import (
    Batch,
    Changes,
    DataSetFields,
    HeldMessage,
    MeterState,
    as_data_sets,
)
from mediator.model.template import Layout, Templates
from mediator.trouble import kinds
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Outlet, Reporter

_PROOFS_AT_ONCE = 32


class RefusedError(Exception):
    """A sound message for which there is no room or no permission."""

    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


class Fleet:
    """Every meter that the gateway knows, and the data that waits for a template.

    An intake finds a meter here, has it admitted within the limits, and adds its Data Sets. The
    owner then takes the changes, and has them stored.
    """

    def __init__(
        self,
        meters: Iterable[MeterState] = (),
        held: Iterable[HeldMessage] = (),
        outlet: Outlet | None = None,
        notes: Mapping[str, str] | None = None,
        date: Dater = int,
    ) -> None:
        """`date` turns the times that it is given into dates, unless they are dates already."""
        reporter = Reporter(outlet or Notebook())
        self.totals = Totals(notes or {}, date, reporter)
        self.introducer = Introducer(notes or {})
        self.sites = stored_sites(notes or {}, self.introducer.all)
        self.notes: dict[str, str | None] = {}
        """The intakes put here what must be stored together with their records."""
        self.memos = Memos(notes or {})
        self._has_new_introductions = False
        self._counting = Counting(self.totals)
        self.directory = Directory()
        self.directory.introductions = self.introducer.all
        self.limits = Limits()
        self.report = reporter.report
        self.clocks = Clocks(self.report, date)
        self.ledger = Ledger(reporter, self.is_known)
        self.meters = {state.identity: Meter(state) for state in meters}
        for identity in self.introducer.all.of:
            self.introducer.set_spare(identity, identity not in self.meters)
        self.waiting: OrderedDict[Identity, Meter] = OrderedDict()
        """Senders that have data held and no template. They take no room from `meters`."""
        self.held = HeldData(held)
        self.data_sets: list[DataSetFields] = []
        """The intakes gather the next batch here."""
        self.shortcuts: list[dict[Hashable, Meter]] = []
        """These hold each intake's meters, by the sender that was last heard."""
        self.budget = TemplateBudget(self.meters.values())
        self._unproven = deque(meter for meter in self.meters.values() if not meter.has_sent_data)
        """These meters had sent no data when they came, and make room for others in this order.
        Some have sent data since."""
        self._carriers = {
            identity.address
            for identity, meter in self.meters.items()
            if identity.is_instrument and meter.has_sent_data
        }
        """DTP/DIA sources and SenML devices send from these addresses. A damaged message can be known
        only by its address."""
        self.timestamps: WeakValueDictionary[Hashable, Timestamps] = WeakValueDictionary()
        """The meters that are routes of one DTP/DIA source share these, on every listener."""
        self.domains = Domains()
        self.domains.owners = {meter.domain: meter for meter in self.meters.values()}
        self._batches: list[Batch] = []
        self._changed: dict[Identity, Meter | None] = {}
        self._is_asked = self._has_promised = False
        self.ledger.received = len(self.held)
        for message in self.held:
            if message.meter not in self.meters:
                meter = self.waiting.setdefault(
                    message.meter, Meter.new(message.meter, message.time)
                )
                meter.last_heard = message.time
                meter.messages += 1

    def configure(
        self,
        directory: Directory,
        limits: Limits,
        domain_range: tuple[int, int] = FULL_RANGE,
        sent_until: int = 0,
    ) -> None:
        """Take a new configuration. Each meter takes up its rule and domain before its next
        record. `sent_until` is the date up to which some output has sent the records."""
        self.directory, self.limits = directory, limits
        directory.introductions = self.introducer.all
        self.totals.configure(directory, sent_until)
        self._counting = Counting(self.totals)
        self.clocks.configure(directory)
        self.domains.configure(directory, *domain_range)
        for meter in (*self.meters.values(), *self.waiting.values()):
            meter.rule = meter.shortcut = None

    def find(self, identity: Identity, now: int) -> Meter:
        """Return the meter, or a stranger that is kept only if it is admitted or has data held."""
        meter = self.meters.get(identity) or self.waiting.get(identity) or Meter.new(identity, now)
        if meter.rule is None:
            rule = self.directory.rule(identity)
            if meter.domain and not self.domains.is_right(meter, rule.domain):
                self._assign(meter)
                self.mark(meter)
            meter.rule = rule
        return meter

    def admit(self, meter: Meter) -> None:
        """Make a sender a meter, if it is not one yet."""
        if meter.domain:
            return
        # The operator's own list is bounded by the configuration, and never locked out.
        most = self.limits.meters + (len(self.directory) if _is_listed(meter.rule) else 0)
        while len(self.meters) >= most:
            if not self._make_room(meter):
                cause = f"limits.meters ({self.limits.meters}) is reached; raise it or forget old meters"
                raise RefusedError("meter_limit", cause)
        self._assign(meter)
        self.waiting.pop(meter.identity, None)
        self.meters[meter.identity] = meter
        self.introducer.set_spare(meter.identity, False)
        self._unproven.append(meter)
        self.mark(meter)
        self.report(kinds.NEW_METER, meter.identity, domain=meter.domain)

    def _assign(self, meter: Meter) -> None:
        while not self.domains.assign(meter, self.rule_of(meter).domain):
            if not self._make_room(meter):
                raise RefusedError("no_free_domain", "every ID in observation_domains is taken")

    def afford(self, meter: Meter, new: Templates, port: int) -> None:
        """Find the memory for a port's new templates, or raise."""
        room = self.limits.templates_total
        while (
            growth := self.budget.growth(meter, new, port)
        ) > 0 and self.budget.size + growth > room:
            if not self._make_room(meter):
                if _is_listed(meter.rule):
                    return
                cause = "limits.templates_total is reached; raise it or forget old meters"
                raise RefusedError("template_total_limit", cause)

    def take_up(self, meter: Meter, port: int, new: Templates) -> None:
        """Make these the templates of a meter's port."""
        self.budget.remove(meter)
        meter.remember(port, new, self.limits.ports_per_meter)
        self.budget.add(meter)
        self.mark(meter)

    def introduce(self, identity: Identity, new: Introduction, date: int) -> None:
        """Take what its sender says of a meter, with a record of this date. Raises RefusedError."""
        introducer, meter = self.introducer, self.meters.get(identity)
        self._afford_introduction(identity, new)
        bounds, was_known = len(introducer.all.bounds), identity in introducer.all.of
        with self.totals.rearranging(identity, date):
            introducer.put(identity, new)
        introducer.set_spare(identity, meter is None)
        self._counting.forget(identity)
        if meter:
            meter.rule = None
        # No output has yet asked about a meter that has only just come.
        is_news = was_known or not meter or meter.messages or len(introducer.all.bounds) > bounds
        self._has_new_introductions |= bool(is_news)

    def _afford_introduction(self, identity: Identity, new: Introduction) -> None:
        """Drop as few introductions of forgotten meters as the limits demand. If that would not be
        enough for the profile, drop none and raise."""
        introducer = self.introducer
        if growth := introducer.growth(identity, new.profile):
            room = self.limits.templates_total * (1 + _is_listed(self.directory.rule(identity)))
            if (excess := introducer.size + growth - room) > 0:
                spare = introducer.spare_taking(excess, identity)
                if spare is None:
                    cause = "the profiles that senders describe have reached limits.templates_total; raise it"
                    raise RefusedError("template_total_limit", cause)
                self._drop_introductions(spare, "limits.templates_total")
        excess = len(introducer.all.of) + 1 - (2 * self.limits.meters + len(self.directory))
        if excess > 0 and identity not in introducer.all.of:
            self._drop_introductions(introducer.oldest_spare(excess), "limits.meters")

    def _drop_introductions(self, meters: list[Identity], limit: str) -> None:
        for meter in meters:
            self.introducer.put(meter, None)
            self.report(kinds.INTRODUCTION_DROPPED, count=1, topic=limit, of=meter.key, limit=limit)

    def _make_room(self, newcomer: Meter) -> bool:
        """Forget the oldest meter that has never sent data. False if there is none."""
        for _ in range(len(self._unproven)):
            meter = self._unproven.popleft()
            if meter is newcomer:
                self._unproven.append(meter)
            elif (
                not (
                    meter.has_sent_data
                    or meter.identity.is_authenticated
                    or _is_listed(self.rule_of(meter))
                )
                and self.meters.get(meter.identity) is meter
            ):
                self.report(kinds.METER_EVICTED, meter.identity)
                return self.forget(meter.identity)
        return False

    def site_of(self, identity: Identity) -> Site | None:
        """Return the site that relays a meter. Behind a second head end, that is the outer one."""
        if identity.site is None:
            return None
        return self.sites.get(identity.site) or self.sites.get(identity.site.partition("/")[0])

    def rule_of(self, meter: Meter) -> Rule:
        return meter.rule or self.directory.rule(meter.identity)

    def layouts_of(self, meter: Meter) -> dict[int, Layout]:
        """Return a meter's pre-shared and announced templates, by Template ID."""
        return {**self.rule_of(meter).templates, **meter.templates.layouts}

    def heard_through(self, address: str) -> None:
        """Data has come from this address, for a meter that is known by more than that."""
        if len(self._carriers) < self.limits.meters:
            self._carriers.add(address)

    def note_first_data(self, meter: Meter) -> None:
        """Have it stored that a meter has sent data, so that junk cannot push it out after a crash.

        A whole fleet's first data is too much to store at once, and waits for the statistics.
        """
        if meter.domain and len(self._changed) < _PROOFS_AT_ONCE:
            self.mark(meter)

    def is_proven(self, identity: Identity) -> bool:
        meter = self.meters.get(identity)
        if (meter and meter.has_sent_data) or identity.key in self._carriers or identity.is_own:
            return True
        directory = self.directory
        return _is_listed(directory.rule(identity)) or bool(directory.sources(identity.address))

    def is_known(self, identity: Identity) -> bool:
        """Tell whether a sender is more than a stranger: it has a template, or the operator has
        named it, or its data keeps coming as a meter's would."""
        return identity in self.meters or self.held.alike(identity) >= 2 or self.is_proven(identity)

    def forget(self, identity: Identity) -> bool:
        meter = self.meters.pop(identity, None) or self.waiting.get(identity)
        if meter is None:
            return False
        for held in self.held.of(identity):
            self.drop_held(held, "meter_forgotten", "its meter was forgotten")
        self.domains.release(meter)
        self.budget.remove(meter)
        self.totals.forget(identity)
        self.memos.put(identity.key, None)
        # The backlog and the history need its introduction, as they need the items of `meters`.
        if identity in self.introducer.all.of and not meter.has_sent_data:
            self.introducer.put(identity, None)
        self.introducer.set_spare(identity, True)
        self._counting.forget(identity)
        self.clocks.forget(identity)
        for shortcuts in self.shortcuts:
            shortcuts.pop(meter.sender, None)
        self._changed[identity] = None
        return True

    def mark(self, meter: Meter) -> None:
        """Have a meter stored."""
        self._changed[meter.identity] = meter

    def hold(self, meter: Meter, port: int, counter: int, message: bytes, now: int) -> None:
        """Hold a message. The oldest makes room, and strangers' data goes before meters'. But what
        was promised to its sender stays, and then the new message is the one to go."""
        # An authenticated sender is no stranger, even without a template.
        if meter.identity.is_authenticated:
            with contextlib.suppress(RefusedError):
                self.admit(meter)
        if not meter.domain:
            self.waiting[meter.identity] = meter
        new = self.held.add(meter.identity, port, now, counter, message)
        while excess := self._held_in_excess(meter.identity):
            oldest, reason, cause = excess
            if oldest is new or oldest.meter in self.held.promised:
                if oldest.meter in self.waiting:  # The next newcomer may find one that can go.
                    self.waiting.move_to_end(oldest.meter)
                self.ledger.drop(meter.identity, reason, cause)
                self.unhold(new)
                return
            self.drop_held(oldest, reason, cause)
        if self._is_asked:
            self.held.promised.add(meter.identity)

    def _held_in_excess(self, meter: Identity) -> tuple[HeldMessage, str, str] | None:
        """If a limit is passed, return the message that is first to go, a reason and a cause."""
        held, limits, stranger = self.held, self.limits, next(iter(self.waiting), None)
        if held.is_over(meter, limits):
            cause = "limits.held_per_meter is reached and no template has come"
            return held.oldest(meter), "held_limit", cause
        if len(self.waiting) > limits.waiting_meters:
            return held.oldest(stranger), "waiting_meter_limit", "limits.waiting_meters is reached"
        if held.size > limits.held_total:
            return held.oldest(stranger), "held_limit", "limits.held_total is reached"
        return None

    @contextlib.contextmanager
    def promising(self) -> Iterator[None]:
        """What is taken meanwhile comes from senders who will be told that it is kept."""
        self._is_asked = self._has_promised = True
        try:
            yield
        finally:
            self._is_asked = False

    def drop_held(self, held: HeldMessage, reason: str, cause: object) -> None:
        self.ledger.drop(held.meter, reason, cause, is_old=True)
        self.unhold(held)

    def unhold(self, held: HeldMessage) -> None:
        # The promise passes to the records that it has become.
        self._has_promised |= bool(self._batches) and held.meter in self.held.promised
        self.held.remove(held)
        if not self.held.count(held.meter):
            self.waiting.pop(held.meter, None)

    def expire(self, now: int) -> int | None:
        """Drop what has been held for too long. Returns when to call again."""
        while self.held:
            oldest = self.held.oldest()
            if (due := oldest.time + int(self.limits.held_age * 1000)) > now:
                return due
            self.drop_held(oldest, "held_too_long", "no template came within limits.held_age")
        return None

    def close_batch(self, time: int) -> None:
        """Make a batch of the Data Sets gathered so far, which arrived at this time."""
        if not self.data_sets:
            return
        if self.clocks.is_needed:
            self.clocks.examine(self.data_sets, time)
        if self._batches and self._batches[-1].time == time:
            self._batches[-1].data_sets.extend(as_data_sets(self.data_sets))
        else:
            self._batches.append(Batch(time, as_data_sets(self.data_sets)))
        self.data_sets.clear()

    def add_batches(self, batches: list[Batch]) -> None:
        """Take batches that another gateway has made."""
        self._batches += batches

    def everything(self) -> Changes:
        """Return all the meters and held data as changes, for a store that has lost them."""
        meters: dict[Identity, MeterState | None] = {
            each: m.state for each, m in self.meters.items()
        }
        notes = self.totals.everything() | self.introducer.everything() | self.memos.everything()
        for site in self.sites.values():
            notes |= site.notes(only_changed=False)
        return Changes([], meters, {held.number: held for held in self.held}, notes)

    def take_changes(self, now: int = 0) -> Changes:
        meters = {
            identity: meter.state if meter else None for identity, meter in self._changed.items()
        }
        changes = Changes(self._batches, meters, self.held.changes, is_promised=self._has_promised)
        if self.notes or self.introducer.notes or self.memos.changes:
            changes.notes = self.notes | self.introducer.notes | self.memos.changes
            changes.notes_must_last = True
            changes.is_withheld = self._has_promised and bool(self.notes or self.memos.changes)
            self.notes, self.introducer.notes, self.memos.changes = {}, {}, {}
        if self._has_new_introductions:
            self._has_new_introductions = False
            self.totals.look_again()
        if self.totals.is_needed:
            for batch in self._batches:
                self._counting.count(batch)
            self.totals.add_notes(changes, now)
        self._batches, self._changed, self.held.changes = [], {}, {}
        self._has_promised = False
        return changes


def _is_listed(rule: Rule | None) -> bool:
    return bool(rule and (rule.name or rule.domain))
