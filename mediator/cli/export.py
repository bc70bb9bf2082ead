"""`export`: readings from the history, with the daemon running or not."""

import argparse
import asyncio
import contextlib
import sys

from mediator.cli.common import CommandError, complain
from mediator.cli.past import Bar, Past, mistake
from mediator.core.totals import Totals
from mediator.export.request import NothingFoundError, RequestError, read_request
from mediator.export.stream import Export
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Reporter


def run(options: argparse.Namespace) -> int:
    past, damage = Past(options), list[str]()
    directory = past.config.directory
    try:
        request = read_request(past.asked, directory, past.known, past.now)
    except RequestError as error:
        raise mistake(error) from None
    if request.format == "ipfix" and sys.stdout.isatty():
        raise CommandError("IPFIX is not text; send it to a file, as with > readings.ipfix", 2)
    # This is what a reload would make of the totals, and nothing of it is stored.
    totals = Totals(past.contents.notes, past.source.date, Reporter(Notebook()))
    totals.configure(directory, past.now)
    export = Export(past.source, request, directory, damage.append)
    try:
        # Rows on the same terminal show the progress themselves.
        with contextlib.closing(
            Bar(is_wanted=bool(request.every) or not sys.stdout.isatty())
        ) as bar:
            asyncio.run(_write(export, bar))
    except NothingFoundError as error:
        raise past.explain(error) from None
    finally:
        for cause in dict.fromkeys(damage):
            complain(f"the history is damaged: {cause}")
    if left_out := export.left_out:
        complain(left_out)
    return 1 if damage else 0


async def _write(export: Export, bar: Bar) -> None:
    async with contextlib.aclosing(export.chunks()) as chunks:
        async for chunk in chunks:
            if chunk and sys.stdout.isatty():
                bar.close()
            sys.stdout.buffer.write(chunk)
            bar.show(export.search.share)
