"""The keeper and the search, on a real store."""

import contextlib
import random
import shutil
import sqlite3

import pytest

from mediator.history.keeper import Bounds
from mediator.history.search import Query, Search
from mediator.history.sources import Live, Stored
from mediator.model.directory import Directory
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.state import Batch, Changes, DataSet
from mediator.model.template import Field, Layout
from mediator.store import recovery, shelf
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.errors import StoreError
from mediator.system import clock
from tests.support.history import DAY, HOUR, opened, pack
from tests.support.meters import who

PLAIN, TIMED = Layout.of([Field(9, 1, 8)]), Layout.of([Field(0, 322, 4), Field(9, 1, 4)])


def traffic(store, seed, batches, *, start, step=HOUR):
    """Add batches to the journal, and return each record's position, time, meter and octets."""
    chance, sent = random.Random(seed), []
    for turn in range(batches):
        date, position, data_sets = start + turn * step, store.journal.head, []
        for number in chance.sample(range(1, 9), chance.randint(1, 8)):
            meter, is_timed = who(f"10.0.0.{number}"), number > 6
            times = [
                date // 1000 - chance.choice([0, 5, 900_000]) for _ in range(chance.randint(1, 3))
            ]
            records = [each.to_bytes(4) + chance.randbytes(4) for each in times]
            for time, record in zip(times, records, strict=True):
                sent.append((position, time * 1000 if is_timed else date, meter.key, record))
                position += 1
            data_sets.append(
                DataSet(meter, number, 256, TIMED if is_timed else PLAIN, turn, b"".join(records))
            )
        store.apply(Changes([Batch(date, data_sets)]))
    return sent


async def found(source, query=None, damage=None, start=0, end=FOREVER, between=None):
    records, reached = [], start
    search = Search(
        source, query or Query(), Directory(), pytest.fail if damage is None else damage.append
    )
    async for entries in search.entries(start, end):
        for entry in entries:
            assert entry.first == reached < entry.end
            reached = entry.end
            for position, each in entry.numbered():
                records += [
                    (at, each.meter.key, one) for at, one in enumerate(each.split(), position)
                ]
        if between:
            await between()
    assert reached == max(start, min(end, source.head)) and search.share == 1
    return records


def bare(sent):
    return [(position, key, record) for position, _, key, record in sent]


def stored(folder):
    return Stored(folder / FILE_NAME, read_contents(folder / FILE_NAME))


async def filled(folder, rounds=6, batches=150):
    sent = []
    async with opened(folder) as (store, keeper):
        for turn in range(rounds):
            await pack(store, keeper)
            sent += traffic(
                store, turn, batches, start=clock.now() - (rounds - turn) * batches * HOUR
            )
    return sent


async def test_a_search_finds_just_the_records_that_are_meant(tmp_path):
    sent, chance = await filled(tmp_path), random.Random(1)
    times = [time for _, time, _, _ in sent]
    for _ in range(25):
        since, until = sorted(chance.sample([ALWAYS, FOREVER, *chance.sample(times, 4)], 2))
        meters = tuple(chance.sample([f"10.0.0.{n}" for n in range(1, 9)], chance.randint(0, 2)))
        start, end = chance.choice([(0, FOREVER), sorted(chance.sample(range(len(sent)), 2))])
        wanted = [
            e
            for e in sent
            if since <= e[1] < until and start <= e[0] < end and e[2] in (meters or e)
        ]
        assert await found(stored(tmp_path), Query(since, until, meters), None, start, end) == bare(
            wanted
        )


@pytest.mark.parametrize("is_live", [True, False])
async def test_packing_during_a_search_neither_loses_nor_repeats_a_record(tmp_path, is_live):
    async with opened(tmp_path) as (store, keeper):
        sent = traffic(store, 1, 300, start=clock.now(), step=1)
        await pack(store, keeper)
        sent += traffic(store, 2, 600, start=clock.now(), step=1)
        await store.writer.commit()

        async def pack_more():
            traffic(store, 3, 1, start=clock.now())
            await pack(store, keeper)
            store.schedule.must_commit = True
            await store.writer.commit()

        assert await found(Live(store) if is_live else stored(tmp_path), between=pack_more) == bare(
            sent
        )
        assert len(await store.reader.ask(shelf.parts)) == 1


@pytest.mark.parametrize("bounds", [Bounds(10 * 86400, 2**30), Bounds(10**9, 2**16)])
async def test_the_oldest_go_first_and_the_status_says_how_far_back_it_reaches(tmp_path, bounds):
    async with opened(tmp_path, bounds) as (store, keeper):
        sent = []
        for days in range(30, 0, -1):
            sent += traffic(store, days, 48, start=clock.now() - days * DAY, step=HOUR // 2)
            await pack(store, keeper)
        kept, status = await found(Live(store)), await keeper.status()
    assert kept == bare(sent)[-len(kept) :] and status["records"] == len(kept)
    assert status["bytes"] <= bounds.max_size
    if bounds.max_size == 2**16:
        assert status["bytes"] > 0.7 * 2**16 and len(kept) < len(sent)
    else:
        assert len(sent) * 9 / 30 < len(kept) < len(sent) * 12 / 30


@pytest.mark.slow
async def test_a_lost_page_costs_only_its_own_records_and_a_rebuild_saves_the_rest(tmp_path):
    sent = bare(await filled(tmp_path / "whole", rounds=9, batches=300))
    octets, losses = (tmp_path / "whole" / FILE_NAME).read_bytes(), []
    with contextlib.closing(sqlite3.connect(tmp_path / "whole" / FILE_NAME)) as sql:
        roots = dict(sql.execute("SELECT name, rootpage FROM sqlite_master"))
    for page in [
        roots["history_parts"],
        roots["history_blocks"],
        *range(13, len(octets) // 4096, 3),
    ]:
        folder, damage, at = tmp_path / "damaged", [], (page - 1) * 4096
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / FILE_NAME).write_bytes(octets[:at] + b"\xa5" * 4096 + octets[at + 4096 :])
        with contextlib.suppress(StoreError):  # The end of the journal is needed to open the store.
            before = await found(stored(folder), damage=damage)
            assert set(before) <= set(sent) and bool(damage) == (before != sent)
            assert len(before) > 0.7 * len(sent) or page == roots["history_blocks"]
        recovery.rebuild(folder / FILE_NAME)
        after = await found(stored(folder), damage=[])
        assert set(after) <= set(sent) and after == sorted(after)
        losses.append(1 - len(after) / len(sent))
    assert losses[0] == losses[1] == 0 and 0 < max(losses) < 0.3
