"""The history in a running daemon: keeping it, and answering the admin server from it.

This is imported only once a history is configured.
"""

import contextlib
from collections.abc import AsyncGenerator, Iterator

from mediator.config.schema import HistorySettings
from mediator.core.fleet import Fleet
from mediator.export.plots import Plots
from mediator.export.request import RequestError, read_request
from mediator.export.stream import Export
from mediator.history.keeper import Bounds, Keeper
from mediator.history.sources import Live
from mediator.outputs.formats.sheet import Asked
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report


class Past:
    def __init__(self, fleet: Fleet, store: Store) -> None:
        self._fleet, self._store = fleet, store
        self.keeper = Keeper(store)

    def configure(self, settings: HistorySettings | None) -> None:
        self.keeper.configure(Bounds(settings.keep, settings.max_size) if settings else None)

    def readings(self, asked: Asked) -> tuple[str, AsyncGenerator[bytes, None]]:
        """Return a media type and the answer's chunks. Raises ValueError for a wrong request."""
        directory = self._fleet.directory
        with _naming_the_parameter():
            request = read_request(asked, directory, self._fleet.meters, clock.date(clock.now()))
        export = Export(Live(self._store), request, directory, _note_damage)
        return export.media_type, export.chunks()

    def series(self, asked: Asked) -> tuple[str, AsyncGenerator[bytes, None]]:
        """This is as `readings`, for the plots of one place."""
        directory, now = self._fleet.directory, clock.date(clock.now())
        with _naming_the_parameter():
            plots = Plots(
                Live(self._store), asked, directory, self._fleet.meters, now, _note_damage
            )
        return plots.media_type, plots.chunks()


@contextlib.contextmanager
def _naming_the_parameter() -> Iterator[None]:
    try:
        yield
    except RequestError as error:
        raise ValueError(f"{error.parameter}: {error}") from None


def _note_damage(cause: str) -> None:
    report(kinds.HISTORY_DAMAGED, cause=cause)
