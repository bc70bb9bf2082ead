"""What `decode` and `replay` share: a file, and telling its problems."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from mediator.captures.files import Problem, Source
from mediator.captures.kinds import UnknownKindError
from mediator.captures.offline import Offline
from mediator.captures.traffic import Choices
from mediator.cli.common import CommandError, complain

_Item = TypeVar("_Item")


def choices_of(options: argparse.Namespace) -> Choices:
    return Choices(
        options.port, options.protocol, options.dialect, contexts=dict(options.context or ())
    )


class Reading:
    def __init__(self, path: Path, source: Source, offline: Offline) -> None:
        self.status = 0
        self._path, self._source = path, source
        try:
            self.content = offline.read(source)
        except UnknownKindError as error:
            raise CommandError(f"{path}: {error}") from None

    def tell(self, problem: Problem) -> None:
        if problem.fails:
            self.status = 1
        complain(f"{self._path}: {problem}")

    def without_problems(self, items: Iterable[_Item | Problem]) -> Iterator[_Item]:
        """They are told on the way."""
        for item in items:
            if isinstance(item, Problem):
                self.tell(item)
            else:
                yield item
        for problem in self._source.damage:
            self.tell(problem)
