"""Each meter's own problems since the start, with how often they have occurred.

The log mutes repeats, and health names only the latest meter. This has every report that names a
meter, for that meter's page. Like health, it belongs to the process, and only `process.py` notes it.
"""

from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass

from mediator.model.identity import Identity
from mediator.system import clock
from mediator.trouble.kinds import CONNECTION_CLOSED, MESSAGE_DROPPED
from mediator.trouble.reporter import Occurrence

_METERS, _FOR_EACH, _LONGEST_CAUSE = 5000, 20, 500
_DROPS = MESSAGE_DROPPED.event, CONNECTION_CLOSED.event


@dataclass(slots=True)
class Problem:
    event: str
    reason: str
    first: int
    """This and `last` are the gateway's own times."""
    last: int = 0
    count: int = 0
    cause: str = ""
    """This is the cause of the last occurrence."""

    @property
    def is_drop(self) -> bool:
        """Tell whether something that the meter sent was turned away whole."""
        return self.event in _DROPS


_problems: OrderedDict[Identity, dict[tuple[str, str], Problem]] = OrderedDict()
"""When room is needed, the first meter goes. Among one meter's problems, the first goes too."""
meters: Collection[Identity] = _problems.keys()


def note(occurrence: Occurrence) -> None:
    """What is harmless, such as a stranger's junk, never takes the room of a real meter."""
    meter, event, reason, cause, times, is_harmless = occurrence
    if (own := _problems.get(meter)) is None:
        if len(_problems) >= _METERS:
            if is_harmless:
                return
            _problems.popitem(last=False)
        own = _problems[meter] = {}
        _problems.move_to_end(meter, last=False)
    if not is_harmless:
        _problems.move_to_end(meter)
    now = clock.now()
    problem = own.pop((event, reason), Problem(event, reason, now))
    own[event, reason] = problem
    problem.last, problem.cause = now, cause[:_LONGEST_CAUSE]
    problem.count += times
    if len(own) > _FOR_EACH:
        del own[next(iter(own))]


def of(meter: Identity) -> list[Problem]:
    """Return a meter's problems, the latest first."""
    return [*reversed(_problems.get(meter, {}).values())]


def last_drop(meter: Identity) -> Problem | None:
    return next((each for each in of(meter) if each.is_drop), None)


def forget(meter: Identity) -> None:
    _problems.pop(meter, None)
