"""`resend`: have the daemon send an output some of the history again."""

import argparse
import asyncio
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mediator.cli.common import CommandError, complain
from mediator.cli.past import Bar, Past, mistake
from mediator.cli.wording import records, were
from mediator.daemon.control_client import NotRunningError, ask
from mediator.export.request import RequestError, nothing_found, read_query
from mediator.history.search import Query, Search
from mediator.model.selection import Selection
from mediator.notation.settings import suggestion
from mediator.outputs.delivery.route import routes
from mediator.outputs.settings import OutputSettings
from mediator.store.contents import read_contents
from mediator.store.cursor import Cursor, pack_resends, unpack_resends
from mediator.store.disk import FAULTS, Disk
from mediator.store.notes import RESENDS, Notes
from mediator.store.work import Work


def run(options: argparse.Namespace) -> int:
    past, name = Past(options), options.output
    outputs = {each.name: each for each in past.config.settings.outputs}
    if name not in outputs:
        raise CommandError(f"--output: there is no output {name!r}; {suggestion(name, outputs)}", 2)
    if options.cancel:
        return _cancel(past.folder, outputs[name])
    try:
        query = read_query(past.asked, past.config.directory, past.known, past.now)
    except RequestError as error:
        raise mistake(error) from None
    asyncio.run(_check(past, query, outputs[name]))
    since, until, meters, _ = query
    try:
        answers = ask(past.folder, command="resend", output=name, query=[since, until, meters])
        return _follow(answers, name, waits=not options.no_wait)
    except NotRunningError:
        asyncio.run(
            _change(past.folder, outputs[name], lambda c: c.add_resend(since, until, [*meters]))
        )
        print(f"no daemon is running; the resend to {name} begins when it starts")
        return 0


async def _check(past: Past, query: Query, output: OutputSettings) -> None:
    """Raise unless the history has something for this output."""
    directory, only, has_any = past.config.directory, Selection(output.only or ()), False
    search = Search(past.source, query, directory, lambda _: None)
    async for entries in search.entries():
        for entry in entries:
            for each in entry.data_sets:
                if not output.only or only.includes(directory.at(entry.time), each.meter):
                    return
                has_any = True
    if has_any:
        raise CommandError(f"`only` of the output {output.name} leaves out all of these records")
    raise past.explain(await nothing_found(search, directory))


def _follow(answers: Iterator[Any], name: str, *, waits: bool) -> int:
    goes_on, told = f"the resend to {name} goes on", None
    with contextlib.closing(Bar()) as bar:
        try:
            for answer in answers:
                if "error" in answer:
                    raise CommandError(answer["error"])
                if answer["state"] == "done":
                    bar.close()
                    return _tell_of_end(answer, name)
                if answer["state"] == "gone":
                    raise CommandError(
                        f"the resend was cancelled, or {name} was changed; see `status`"
                    )
                if not waits:
                    print(f"{goes_on} in the daemon; `status` shows how far it has come")
                    return 0
                if answer["cause"] not in (None, "connecting", told):
                    complain(f"waiting for {name}, which is down: {(told := answer['cause'])}")
                bar.show(answer["share"], records(answer["records"]))
        except KeyboardInterrupt:
            raise CommandError(f"{goes_on} in the daemon; --cancel ends it") from None
        except ConnectionError:
            pass
    raise CommandError(f"the daemon has stopped; {goes_on} when it starts")


def _tell_of_end(answer: dict[str, Any], name: str) -> int:
    print(f"{records(answer['records'])} {were(answer['records'])} sent to {name}")
    if skipped := answer["skipped"]:
        complain(
            f"{skipped:,} of them {were(skipped)} skipped, whole or in part; the daemon's log says why"
        )
    if answer["damage"]:
        complain(f"the history is damaged: {answer['damage']}")
    return 1 if answer["skipped"] or answer["damage"] else 0


def _cancel(folder: Path, output: OutputSettings) -> int:
    try:
        count = next(ask(folder, command="cancel", output=output.name), 0)
    except NotRunningError:
        count = asyncio.run(_change(folder, output, lambda each: each.resends.clear()))
    print(
        f"the resends to {output.name} are cancelled" if count else f"{output.name} has no resend"
    )
    return 0


async def _change(folder: Path, output: OutputSettings, change: Callable[[Cursor], object]) -> int:
    """Change the resends in the store of a stopped daemon. Return how many the output had."""
    disk, work = Disk(folder), Work()
    try:
        contents, names = read_contents(disk.path), {each.name for each in routes(output)}
        notes = Notes(contents.notes, lambda changes: work.notes.update(changes.notes))
        unpack_resends(contents.cursors, notes.get(RESENDS))
        if not (own := [each for each in contents.cursors if each.name in names]):
            raise CommandError(
                f"the daemon has never run with the output {output.name}; start it first, or give "
                "the output `start`"
            )
        count = max(len(each.resends) for each in own)
        for cursor in own:
            change(cursor)
        notes.put(RESENDS, pack_resends(contents.cursors))
        await disk.run(lambda database: database.commit(work))
    except FAULTS as error:
        raise CommandError(f"{disk.path} cannot be written: {error}") from None
    finally:
        await disk.close()
    return count
