"""Finding what is wrong with the store's files, setting them aside, and saving what can be read."""

import contextlib
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

from mediator.store import rows, shelf, spool
from mediator.store.connection import LOG_SIZE
from mediator.store.contents import check_version
from mediator.store.cursor import Cursor
from mediator.store.database import Database
from mediator.store.errors import DamageError
from mediator.store.pages import PAGE, Pages, free_pages, read_at, rows_in
from mediator.store.rows import Row
from mediator.store.wal import Log
from mediator.store.work import Work
from mediator.system.clock import Boot
from mediator.system.files import rename
from mediator.trouble import kinds
from mediator.trouble.process import report

_SUFFIXES = ("-wal", "-shm", "")


def open_checked(path: Path) -> Database:
    """Look at what a crash has left before SQLite does. Raises DamageError if a rebuild is due."""
    _finish_rebuild(path)
    with contextlib.closing(Log(path)) as wal:
        if wal.frames and not (path.exists() and path.stat().st_size):
            raise DamageError("the main file is missing or empty, but its log is there")
        if wal.frames and wal.is_foreign() and _is_sound(path, "immutable=1"):
            check_version(path, with_log=False)
            aside = _set_aside(path, "foreign", ("-wal", "-shm", spool.SUFFIX))
            cause = "the file was replaced after a crash, as by a backup; it is used as it is"
            report(
                kinds.LOG_FOREIGN,
                cause=cause,
                kept_as=f"{aside}-wal",
            )
            return Database(path)
        is_cut_short = wal.is_cut_short  # This is asked now, because SQLite will reset the index.
        check_version(path)
        # A mended log may need a rebuild. Without room for one, the commits before the damage must do.
        mends = wal.is_broken and has_room_to_rebuild(path)
        if is_cut_short or (wal.is_broken and not mends):
            report(kinds.LOG_CUT_SHORT, cause="the last records before the crash are gone")
        if mends:
            wal.write_mended(mended := Path(f"{path}.mended"))
            shutil.copyfile(wal.path, copy := f"{_free_name(path, 'damaged')}-wal")
            Path(f"{path}-shm").unlink(missing_ok=True)
            rename(mended, wal.path)
            report(kinds.LOG_DAMAGED, cause="its sound parts are used", kept_as=copy)
    if mends and not _is_sound(path, "mode=ro"):
        raise DamageError("a page was only in the damaged part of the log")
    return with_spool_checked(Database(path))


def with_spool_checked(database: Database) -> Database:
    path, found = database.path, database.spool.found
    if found.is_foreign:
        aside = _set_aside(path, "foreign", (spool.SUFFIX,))
        cause = "the store was replaced after a crash, as by a backup; it is used as it is"
        kept_as = f"{aside}{spool.SUFFIX}"
        report(kinds.SPOOL_FOREIGN, cause=cause, kept_as=kept_as)
    elif found.is_damaged:
        report(kinds.SPOOL_DAMAGED, cause="its sound parts are used; what was in the rest is lost")
    return database


def has_room_to_rebuild(path: Path) -> bool:
    disk = shutil.disk_usage(path.parent)
    return disk.free > 1.1 * path.stat().st_size + min(2**25, disk.total // 4)


def _is_sound(path: Path, mode: str) -> bool:
    uri = f"{path.absolute().as_uri()}?{mode}"
    with (
        contextlib.suppress(sqlite3.Error, UnicodeDecodeError),
        contextlib.closing(sqlite3.connect(uri, uri=True)) as sql,
    ):
        return sql.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]
    return False


def rebuild(path: Path) -> tuple[Path, dict[str, int]]:
    """Returns where the damaged store is kept, and how much of it was saved.

    It stays in its place until the new one is complete, so an interrupted rebuild starts over.
    """
    new = Path(f"{path}.new")
    for suffix in _SUFFIXES:
        Path(f"{new}{suffix}").unlink(missing_ok=True)
    path.touch()
    with contextlib.closing(Database(new)) as database:
        saved = _salvage(path, database)
    aside = _set_aside(path, "damaged", _SUFFIXES)
    _finish_rebuild(path)
    return aside, saved


def _finish_rebuild(path: Path) -> None:
    for suffix in () if path.exists() else _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            rename(Path(f"{path}.new{suffix}"), Path(f"{path}{suffix}"))


def _free_name(path: Path, label: str) -> str:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (f"{path}.{label}-{stamp}{f'-{n}' if n else ''}" for n in count())
    suffixes = *_SUFFIXES, spool.SUFFIX
    return next(name for name in names if not any(os.path.exists(name + s) for s in suffixes))


def _set_aside(path: Path, label: str, suffixes: tuple[str, ...]) -> Path:
    aside = _free_name(path, label)
    for suffix in suffixes:
        with contextlib.suppress(FileNotFoundError):
            rename(Path(f"{path}{suffix}"), Path(f"{aside}{suffix}"))
    return Path(aside)


def _salvage(damaged: Path, database: Database) -> dict[str, int]:
    with damaged.open("rb") as main, contextlib.closing(Log(damaged)) as wal:
        newest = {frame.page: frame for frame in wal.frames}

        def pages(number: int) -> bytes:
            if number in newest:
                return wal.content(newest[number])
            return read_at(main.fileno(), (number - 1) * PAGE)

        total = wal.frames[-1].commits if wal.frames else -(-damaged.stat().st_size // PAGE)
        free, work, leaves = free_pages(pages, total), Work(), []
        generations: list[int] = []
        sql = database.connection.sql
        for number in (n for n in range(2, total + 1) if n not in free):
            for values in rows_in(pages(number), pages):
                if row := _journal_row(values):
                    leaves.append((row.until, number))
                    break
                if shelf.salvage(sql, values):
                    if database.connection.log_size() > LOG_SIZE:
                        database.connection.checkpoint("TRUNCATE")
                    continue
                with contextlib.suppress(DamageError):
                    _take(values, work, generations)
        # The store's times are no dates, whatever else they are.
        if any(generations) and not work.boots:
            work.boots[0] = None
        database.commit(work)
        saved = {"saved_meters": len(work.meters), "saved_held": len(work.held), "saved_records": 0}
        journal = _journal([number for _, number in sorted(leaves)], pages)
        while (some := list(islice(journal, 256))) and not database.commit(Work(rows=some)).no_room:
            saved["saved_records"] += sum(row.until - row.first for row in some)
        database.set_generation(max(generations, default=spool.LOST_GENERATION))
    return saved


def _journal_row(values: tuple[Any, ...]) -> Row | None:
    match values:
        case (until, int(first), time_, run, _, bytes(body)):
            row = Row(until, first, time_, run, body)
            return row if rows.is_sound(row) else None
    return None


def _take(values: tuple[Any, ...], work: Work, generations: list[int]) -> None:
    """A row's shape tells its table. If a deleted version turns up too, the later one wins."""
    match values:
        case (int(), str(), _, _, _, bytes(), *_):
            held = rows.held_message(*rows.checked([values], "held"))
            work.held[held.number] = held
        case (int(start), str(), int(), int(), _):
            work.boots[start] = Boot._make(*rows.checked([values], "boots"))
        case (str(), int(is_running), int(head), bytes(), *generation):
            work.is_running, work.head = bool(is_running), head
            generations += [each for each in generation if isinstance(each, int)] or [0]
        case (str(name), int(), int(), str(), *_):
            row = Cursor.from_row(next(rows.checked([values], "cursors"))).row()
            work.cursors[name] = max(row, work.cursors.get(name) or row, key=lambda r: r.position)
        case (str(), str(), int()):
            key, text = next(rows.checked([values], "notes"))
            work.notes[key] = text
        case (str(), *rest) if len(rest) >= 15:
            state = rows.meter_state(*rows.checked([values], "meters"))
            known = work.meters.get(state.identity) or state
            work.meters[state.identity] = max(state, known, key=lambda m: m.messages)


def _journal(leaves: list[int], pages: Pages) -> Iterator[Row]:
    position = 0
    for number in leaves:
        for row in filter(None, map(_journal_row, rows_in(pages(number), pages))):
            if row.first >= position:
                position = row.until
                yield row
