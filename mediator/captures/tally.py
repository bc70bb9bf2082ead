"""What is remembered of a capture's packets, in memory that does not grow with it."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from mediator.captures.files import Problem

_NAMED = 3
_RECENT = 4096

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Remark(NamedTuple):
    text: str
    fails: bool = False


class Tally:
    """One line for each remark, however many packets it is made of."""

    def __init__(self) -> None:
        self._counts: Counter[Remark] = Counter()
        self._first: dict[Remark, list[int]] = {}

    def add(self, remark: Remark, *numbers: int) -> None:
        self._counts[remark] += len(numbers)
        self._first[remark] = sorted([*self._first.get(remark, ()), *numbers])[:_NAMED]

    def problems(self) -> Iterator[Problem]:
        for remark, count in (+self._counts).items():
            place = "packet" + "s" * (count > 1) + " " + ", ".join(map(str, self._first[remark]))
            yield Problem(place + f" and {count - _NAMED} more" * (count > _NAMED), *remark)


class Recent(OrderedDict[_Key, _Value]):
    def put(self, key: _Key, value: _Value) -> _Value | None:
        """Returns the value that has had to make room, which was put longest ago."""
        self[key] = value
        self.move_to_end(key)
        return self.popitem(last=False)[1] if len(self) > _RECENT else None
