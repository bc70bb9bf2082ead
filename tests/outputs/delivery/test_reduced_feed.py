"""`every` and `on_change` on a real store, with a clock and a peer that the test plays."""

import asyncio
import csv
import random
import struct
from types import SimpleNamespace

import pytest

from mediator.config.load import load
from mediator.model.identity import Identity
from mediator.model.state import Batch, Changes, DataSet
from mediator.model.template import Field, Layout
from mediator.outputs.context import Context, Gateway
from mediator.outputs.delivery.reduced import ReducedFeed
from mediator.outputs.delivery.route import routes
from mediator.outputs.formats.csv import CsvEncoder
from mediator.outputs.parcel import Parcel
from mediator.outputs.reduction.stand_ins import Telling
from mediator.system import clock
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Reporter
from tests.support.daemon import Daemon
from tests.support.history import at, opened

MINUTE, HOUR = 60_000, 3_600_000
TEN = at("2026-03-02T10:00Z")
FLOW = {"id": 1, "name": "flow", "type": "unsigned16", "unit": "Cel", "scale": 0.1}
FLOW |= {"range": [0, 2000], "alarms": {"overheat": {"above": 90}}}
PULSES = {"id": 2, "name": "pulses", "type": "unsigned16", "unit": "count"}
FIELDS = Field(32473, 1, 2), Field(32473, 2, 2)
PLAIN, TIMED = Layout.of(FIELDS), Layout.of((*FIELDS, Field(0, 323, 8)))
PROFILES = {"p": {"enterprise": 32473, "elements": [FLOW, PULSES | {"semantics": "deltaCounter"}]}}


class Site:
    """Has what a daemon would, but for the session."""

    def __init__(self, store, daemon, time):
        self.store, self.daemon, self.time = store, daemon, time
        self.rows = []
        self.restart()

    def reload(self):
        self.daemon.write_config()
        config = load(self.daemon.path)
        self.context.directory = Telling(config.directory)
        return config.settings.outputs[0]

    def restart(self):
        """Go on with only what a kill leaves: the cursor and the notes."""
        gateway = Gateway(self.store.limits, self.store.notes, present=object())
        self.notebook = Notebook()
        self.context = Context(None, Reporter(self.notebook, output="out0"), gateway=gateway)
        (route,) = routes(self.reload())
        self.store.roster.set_outputs({route.name: route.destination})
        self.place = self.store.journal.cursors[route.name]
        self.place.restart_at(self.place.resume)
        self.feed = ReducedFeed(route, self.store, self.place, self.context)

    def receive(self, minute, *flows, meter=1, measured=None, is_late=False):
        """Each record has one pulse. `measured` is its own time, in minutes too."""
        self.time.now = max(self.time.now, date := TEN + round(minute * MINUTE))
        own = b"" if measured is None else (TEN + round(measured * MINUTE)).to_bytes(8)
        records = b"".join(struct.pack("!HH", round(10 * each), 1) + own for each in flows)
        identity, layout = Identity.parse(f"127.0.1.{meter}"), TIMED if own else PLAIN
        data_set = DataSet(identity, meter, 256, layout, 0, records, is_late)
        self.store.apply(Changes(batches=[Batch(date, [data_set])]))

    async def send(self):
        cursor, parcel = self.feed.cursor, Parcel([])
        encoder = CsvEncoder(CsvEncoder.Keys(), self.context)
        while cursor.sent < self.feed.head:
            for entry in await self.feed.read(cursor):
                encoder.encode(entry, parcel, 0, 0)
        rows = [*csv.reader(b"".join(parcel.packets).decode().splitlines())]
        self.rows += rows
        return rows

    def acknowledge(self):
        self.feed.cursor.restart_at(self.feed.cursor.sent)
        self.feed.cursor_advanced()

    def end_session(self):
        self.feed.cursor.restart_at(self.feed.cursor.acknowledged)
        self.feed.cursor_moved()

    async def deliver(self, reading="flow", minute=0):
        """Let it be so late, and return each new row's time, meter and value of one reading."""
        self.time.now = max(self.time.now, TEN + round(minute * MINUTE))
        rows = await self.send()
        self.acknowledge()
        return [(row[0][11:16], row[1], float(row[4])) for row in rows if row[3] == reading]


@pytest.fixture
def play(tmp_path, monkeypatch):
    time = SimpleNamespace(now=TEN)
    monkeypatch.setattr(clock, "today", lambda: time.now / 1000)

    def play(story, meters=None, more=None, **keys):
        async def work():
            async with opened(tmp_path / "store") as (store, _):
                await story(Site(store, daemon, time))

        meters = meters or [{"match": f"127.0.1.{n}", "name": "abc"[n - 1]} for n in (1, 2, 3)]
        config = {"profiles": PROFILES, "meters": [each | {"profile": "p"} for each in meters]}
        output = {"url": "tcp://127.0.0.1:9", "format": "csv"} | keys
        daemon = Daemon(tmp_path / "daemon", [output], config | (more or {}))
        asyncio.run(work())

    return play


def test_a_silent_meters_last_interval_goes_out_and_only_then_does_the_cursor_pass_it(play):
    async def story(site):
        site.receive(1, 60, 61)
        site.receive(14, 65)
        assert await site.deliver(minute=14.9) == []
        assert (site.place.acknowledged, site.feed.waits_from) == (0, 3)
        site.time.now = TEN + 16 * MINUTE
        assert len(await site.send()) == 3 and site.place.acknowledged == 0
        site.end_session()
        assert await site.deliver() == [("10:00", "a", 62)]
        assert (site.place.keep, site.feed.left_out) == (3, 2)
        assert site.rows[:3] == site.rows[3:]

    play(story, every="15m")


def test_a_day_is_the_sites_own_and_a_swap_gives_its_place_one_row(play):
    async def story(site):
        site.receive(0, 60)
        site.receive(12 * 60, 70, meter=2)
        site.receive(13 * 60, 80, meter=2)
        assert await site.deliver() == [("23:00", "a", 65)]
        assert site.rows[0][:3] == ["2026-03-01T23:00:00.000Z", "a", "127.0.1.2"]

    swap = "2026-03-02 12:00"
    meters = [{"match": "127.0.1.1", "until": swap}, {"match": "127.0.1.2", "since": swap}]
    play(story, [m | {"name": "a"} for m in meters], {"timezone": "Europe/Berlin"}, every="1d")


def test_a_meter_that_sends_its_hour_at_once_gets_whole_intervals(play):
    async def story(site):
        for minute in range(-55, 10, 5):
            site.receive(7, 60, measured=minute)
        assert [pulses for *_, pulses in await site.deliver("pulses", 10)] == [2, 3, 3, 3]
        site.restart()
        assert await site.deliver("pulses", 66) == []
        for minute in range(10, 70, 5):
            site.receive(67, 60, measured=minute)
        assert [pulses for *_, pulses in await site.deliver("pulses", 70)] == [3, 3, 3, 3]
        assert await site.deliver("pulses", 24 * 60) == [("11:00", "a", 2)]

    play(story, every="15m")


def test_a_record_for_an_interval_that_has_gone_out_is_reported_once_also_after_a_restart(play):
    async def story(site):
        site.receive(5, 60, measured=5)
        assert await site.deliver(minute=30) == [("10:00", "a", 60)]
        site.restart()
        site.receive(31, 80, measured=6)
        site.receive(31, 70, measured=-20)
        assert await site.deliver() == [] and site.feed.late.count == 1
        site.reload()
        assert await site.deliver(minute=300) == [("09:30", "a", 70)]
        assert site.feed.left_out == 0
        problem = "records came too late for the rows of output out0"
        assert site.notebook.problems == {problem: 1}
        assert "`resend --output out0 --from 2026-03-02T10:00:00Z`" in site.notebook.causes[problem]

    play(story, every="15m")


def test_one_record_from_a_clock_that_is_ahead_holds_up_no_rows(play):
    async def story(site):
        site.receive(1, 99, measured=20 * 60)
        for minute in (2, 17, 32):
            site.receive(minute, 60, measured=minute)
        assert await site.deliver(minute=34) == [("10:00", "a", 60), ("10:15", "a", 60)]

    play(story, every="15m")


def test_a_reload_corrects_the_open_interval_and_the_rows_that_wait(play):
    async def story(site):
        for minute in (1, 16):
            site.receive(minute, 60)
        await site.send()
        site.end_session()
        site.daemon.config["meters"][0] |= {"name": "z", "calibrate": {"flow": {"offset": 1}}}
        site.reload()
        site.receive(17, 62)
        assert await site.deliver(minute=31) == [("10:00", "z", 61), ("10:15", "z", 62)]

    play(story, every="15m")


@pytest.mark.parametrize(
    ("before", "after", "rows"),
    [
        ("5m", "20m", {"10:00": 5, "10:05": 5, "10:10": 10, "10:20": 10}),
        ("20m", "5m", {f"10:{minute:02}": 5 for minute in range(0, 30, 5)}),
        ("8m", "10m", {"10:00": 8, "10:08": 2, "10:10": 10, "10:20": 10}),
    ],
)
def test_a_new_length_begins_where_the_rows_end_that_may_have_been_sent(play, before, after, rows):
    async def story(site):
        for minute in range(30):
            site.receive(minute + 0.5, 60)
            await site.send()
            if minute == 12:
                site.daemon.config["outputs"][0]["every"] = after
            if minute in (12, 13, 21):
                site.restart()
            elif minute % 4 == 0:
                site.acknowledge()
        await site.deliver(minute=60)
        sent = {(row[0][11:16], float(row[4])) for row in site.rows if row[3] == "pulses"}
        assert sorted(sent) == [*rows.items()]

    play(story, every=before)


def test_a_new_time_zone_counts_no_record_in_two_days(play):
    async def story(site):
        for hour in range(60):
            site.receive(60 * hour, 60)
            await site.deliver()
            if hour == 16:
                site.daemon.config["timezone"] = "Europe/Berlin"
                site.reload()
        sent = [(row[0][8:13], float(row[4])) for row in site.rows if row[3] == "pulses"]
        assert sent == [("02T00", 14), ("03T00", 23)]

    play(story, every="1d")


@pytest.mark.parametrize("seed", range(4))
def test_however_often_the_length_changes_each_record_is_in_one_row_that_never_changes(play, seed):
    async def story(site):
        chance = random.Random(seed)
        for turn in range(300):
            meter, minute = turn % 3 + 1, turn * 0.5 + 0.1
            site.receive(minute, 60, meter=meter, measured=minute - 7 if meter == 3 else None)
            event = chance.choice("......sssdddkc")
            if event in "sd":
                await (site.send() if event == "s" else site.deliver())
            if event == "c":
                site.daemon.config["outputs"][0]["every"] = chance.choice(("5m", "7m", "20m", "1h"))
            if event in "ck":
                site.restart()
        await site.deliver(minute=1000)
        rows = {tuple(row) for row in site.rows if row[3] == "pulses"}
        assert len({row[:2] for row in rows}) == len(rows)
        assert sum(float(row[4]) for row in rows) == 300

    play(story, every="15m")


@pytest.mark.parametrize("befall", [None, "reload", "restart"])
def test_what_a_full_journal_drops_is_missed_only_if_it_must_be_read_again(play, befall):
    async def story(site):
        site.store.limits.max_size, count = 2**20, 0
        while not site.place.dropped:
            site.receive(1, *[60] * 10_000)
            count += 10_000
            assert count < 10**6
            await site.deliver()
            await site.store._store_all()
        await site.deliver()
        assert not site.place.missed
        assert any("raise journal.max_size" in each.event for each in site.notebook.take_notices())
        if befall:
            getattr(site, befall)()
        ((*_, pulses),) = await site.deliver("pulses", 16)
        assert pulses + site.place.missed == count and bool(site.place.missed) == bool(befall)

    play(story, every="15m")


def test_an_urgent_reading_leaves_alone_at_once_and_only_once(play):
    async def story(site):
        site.receive(1, 60)
        assert not (await site.feed.survey(wants_all=True))[1]
        site.receive(2, 96)
        assert await site.feed.survey(wants_all=True) == (TEN + 2 * MINUTE, True)
        assert await site.deliver("overheat") == [("10:02", "a", 1)] and len(site.rows) == 1
        site.daemon.config["outputs"][0]["name"] = "renamed"
        site.restart()
        site.receive(3, 99)
        assert await site.deliver(minute=16) == [("10:00", "a", 85)] and len(site.rows) == 4

    play(story, every="15m", batch="1h", urgent="overheat")


@pytest.mark.parametrize("seed", range(4))
def test_whatever_befalls_it_each_interval_gets_one_row_with_all_its_records(play, seed):
    async def story(site):
        chance, expected, delivered = random.Random(seed), {}, set()
        for turn in range(400):
            meter, minute = chance.randint(1, 3), turn * 0.5 + 0.1
            measured = minute - 7 if meter == 3 else None
            site.receive(minute, chance.choice((60, 95)), meter=meter, measured=measured)
            start = int((minute if measured is None else measured) // 15 * 15) + 600
            key = f"{start // 60:02}:{start % 60:02}", "abc"[meter - 1]
            expected[key] = expected.get(key, 0) + 1
            event = chance.choice("....sdderk")
            if event == "s":
                await site.send()
            elif event == "d":
                site.end_session()
                delivered.update(await site.deliver("pulses"))
            elif event != ".":
                {"e": site.end_session, "r": site.reload, "k": site.restart}[event]()
        site.end_session()
        delivered.update(await site.deliver("pulses", 1000))
        assert sorted(delivered) == sorted((*key, count) for key, count in expected.items())
        assert len({(row[6], row[3]) for row in site.rows}) == len({*map(tuple, site.rows)})
        assert site.place.keep == 400

    play(story, every="15m", batch="1h", urgent="overheat")


def flows(rows):
    return [value for *_, value in rows]


def test_a_record_passes_by_its_distance_from_the_value_last_passed(play):
    async def story(site):
        site.receive(1, 20.2, 20.3, 20.4, 20.5, 20.3, 20.2, 300, 300, 20.2)
        site.receive(2, 20.2, meter=2)
        assert await site.deliver("pulses") == [("10:01", "a", 1)] * 5 + [("10:02", "b", 1)]
        ids = [row[6].partition("-")[2] for row in site.rows if row[3] == "pulses"]
        assert ids == ["0", "2", "5", "6", "8", "9"] and site.feed.left_out == 4
        for minute in (60, 61, 62):
            site.receive(minute, 20.2)
        assert await site.deliver() == [("11:01", "a", 20.2)]
        assert await site.deliver(minute=500) == [] and site.place.keep == 13

    play(story, on_change={"flow": 0.1}, at_least_every="1h")


def test_at_least_every_goes_by_a_records_own_time_and_by_its_arrival_if_that_stands_still(play):
    async def story(site):
        for minute in range(-180, 0, 20):
            site.receive(1, 60, measured=minute)
        assert [time for time, *_ in await site.deliver()] == ["07:00", "08:00", "09:00"]
        for minute in (30, 61, 90):
            site.receive(minute, 60, measured=-20)
        assert await site.deliver() == [("09:40", "a", 60)]

    play(story, on_change={"flow": 1}, at_least_every="1h")


def test_what_was_passed_and_not_acknowledged_is_passed_again(play):
    async def story(site):
        site.receive(1, 60)
        await site.deliver()
        site.end_session()
        site.receive(2, 60.5, 61.1, 61.2)
        for befall in (site.end_session, site.restart, site.end_session):
            assert [row[4] for row in await site.send() if row[3] == "flow"] == ["61.1"]
            befall()
        assert flows(await site.deliver()) == [61.1]
        site.restart()  # A kill has come before the session's end, so 60 must not count as the last.
        site.receive(3, 60)
        assert flows(await site.deliver()) == [60]

    play(story, on_change={"flow": 1})


def test_the_present_passes_again_after_a_late_record_and_so_does_any_urgent_change(play):
    async def story(site):
        site.receive(1, 90, 90.1)
        site.receive(2, 50, is_late=True)
        site.receive(3, 50, 50)
        assert flows(await site.deliver()) == [90, 90.1, 50, 50]

    play(story, on_change={"flow": 5}, batch="1h", urgent="overheat")


def test_on_change_thins_out_the_rows_of_every(play):
    async def story(site):
        for minute, flow in enumerate((60, 60.5, 62, 62)):
            site.receive(15 * minute, flow - 1, flow + 1)
        assert await site.deliver(minute=61) == [("10:00", "a", 60), ("10:30", "a", 62)]
        assert site.feed.left_out == 6

    play(story, every="15m", on_change={"flow": 1})
