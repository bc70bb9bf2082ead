"""What `export` and `resend` share: the stored history, and a bar for their progress."""

import argparse
import sys
from typing import Any

from mediator.cli.common import CommandError, locate_state
from mediator.core.introducer import stored_introductions
from mediator.export.request import PARAMETERS, EmptyError, RequestError
from mediator.history.sources import Stored
from mediator.outputs.formats.sheet import Asked
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.cursor import HISTORY
from mediator.system import clock


class Past:
    """A command's configuration, and its store as it was at the command's start."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.folder, config = locate_state(options)
        assert config
        self.config, self.now = config, clock.wall()
        given = ((name, getattr(options, name, None)) for name in PARAMETERS)
        self.asked: Asked = {name: values for name, values in given if values}
        self.contents = read_contents(self.folder / FILE_NAME)
        config.directory.introductions = stored_introductions(self.contents.notes)
        config.directory.use_totals(None)
        self.known = [each.identity for each in self.contents.meters]
        self.source = Stored(self.folder / FILE_NAME, self.contents)

    def explain(self, error: LookupError) -> CommandError:
        """Return the error for a search that has found nothing."""
        if any(each.name == HISTORY for each in self.contents.cursors) or not isinstance(
            error, EmptyError
        ):
            return CommandError(str(error))
        if self.config.settings.history:
            return CommandError(
                f"no daemon has kept a history in {self.folder} yet; start or reload it"
            )
        return CommandError("no history is kept; add `history: {keep: 400d}` to the configuration")


def mistake(error: RequestError) -> CommandError:
    return CommandError(f"--{error.parameter.replace('_', '-')}: {error}", 2)


class Bar:
    """Shows on a terminal how much is done, once that has taken a second."""

    def __init__(self, *, is_wanted: bool = True) -> None:
        self._bar: Any = None
        if is_wanted and sys.stderr.isatty():
            from tqdm import tqdm  # noqa: PLC0415

            form = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(total=1.0, delay=1, miniters=0, leave=False, bar_format=form)

    def show(self, share: float, remark: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(min(share, 1) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
