"""One cursor on its way through a feed and into an output's sessions."""

from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.feed import Feed
from mediator.outputs.delivery.positions import Positions
from mediator.outputs.delivery.refusals import Refusals
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.store.cursor import Cursor


class Lane:
    """An output has one lane for the journal, and during a resend a second for the history. The two
    share its session, but only one at a time has anything unacknowledged there."""

    def __init__(self, route: Route, feed: Feed, cursor: Cursor, context: Context) -> None:
        self.feed, self.cursor = feed, cursor
        self.positions = Positions(route, cursor, feed, context.reporter)
        self.refusals = Refusals(feed, cursor, context, self.positions)

    async def send(self, destination: Destination, session: Session, entries: list[Entry]) -> None:
        self.positions.sending(entries)
        if self.refusals.is_searching:
            await self.refusals.send(destination, session, entries)
        else:
            await session.send(entries)

    def advance(self) -> None:
        self.positions.advance(self.refusals.unsent)

    def give_up(self) -> None:
        """Take the last acknowledgements of a session that takes no more."""
        self.positions.advance(self.refusals.unsent, is_last=True)
        self.refusals.unsent = None


def first_of(entries: list[Entry], records: int) -> list[Entry]:
    """Return the entries up to the end of the Data Set that completes so many records."""
    for index, entry in enumerate(entries):
        for position, data_set in entry.numbered():
            if (records := records - data_set.record_count) <= 0:
                end = position + data_set.record_count
                return [*entries[:index], entry.between(entry.first, end)]
    return entries
