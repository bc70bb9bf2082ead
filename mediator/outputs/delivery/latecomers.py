"""Telling of the records that come after `every` has made their row, which is then wrong."""

import shlex
from datetime import UTC, datetime

from mediator.model.identity import Identity, name_of
from mediator.model.rules import FOREVER
from mediator.outputs.reduction.summary import Summary
from mediator.trouble import kinds
from mediator.trouble.reporter import Reporter


class Latecomers:
    """Counts and reports each such record once, though a reload has the journal read again."""

    def __init__(self, output: str, reporter: Reporter) -> None:
        self.count = 0
        self._output, self._reporter = output, reporter
        self._position = 0
        """Those of the entries up to here have been reported."""
        self._since = FOREVER
        """The oldest row that lacks any has this date."""

    def note(self, late: list[tuple[int, Summary]]) -> None:
        """Each summary comes with the position at which its entry ends."""
        for position, each in [pair for pair in late if pair[0] > self._position]:
            # A record with several times counts where its first reading is, which may be in time.
            count = max(1, each.records)
            self.count, self._position = self.count + count, position
            self._since = min(self._since, each.start)
            since = datetime.fromtimestamp(self._since // 1000, UTC)
            command = (
                f"resend --output {shlex.quote(self._output)} --from {since:%Y-%m-%dT%H:%M:%SZ}"
            )
            self._reporter.report(
                kinds.RECORDS_TOO_LATE,
                Identity.parse(each.key),
                count=count,
                topic=command,
                name=name_of(each.name),
                remedy=f"if the history is on, `{command}` mends the rows",
                so_far=self.count,
            )
