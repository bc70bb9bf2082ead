"""`on_change` and `at_least_every`: leaving out the records that tell nothing new."""

import math
from collections.abc import Iterator, Mapping

from mediator.model.directory import Directory
from mediator.model.state import DataSet, Entry
from mediator.outputs.reduction.recall import Recall
from mediator.outputs.watched import Watched, watched
from mediator.wire.dtpdia.records import is_correction

_NOISE = 1e-13
"""Binary arithmetic makes 20.3 - 20.2 more than 0.1, but by less than this share of the values."""


def _differs(number: float | None, last: float | None, amount: float) -> bool:
    if number is None or last is None or not amount:
        return number != last
    return abs(number - last) > amount + _NOISE * max(abs(number), abs(last))


class Thinning:
    """Passes a record as it is, or not at all. It recalls each listed reading's last value and date,
    for each device at each place, so the first record after a swap always passes."""

    def __init__(
        self,
        amounts: Mapping[str, float],
        at_least_every: float | None,
        directory: Directory,
        recall: Recall,
    ) -> None:
        self._amounts, self._longest = amounts, (at_least_every or math.inf) * 1000
        self._directory, self._recall = directory, recall

    def passed(self, entry: Entry) -> Iterator[tuple[int, DataSet]]:
        """Yield the records that pass, with their positions. Neighbours stay in one Data Set."""
        for each in watched(entry, self._amounts, self._directory):
            if not each.channels:  # Nothing says that these tell nothing new.
                yield each.position, each.data_set
                continue
            runs: dict[int, list[bytes]] = {}
            run = None
            for position, record in enumerate(each.data_set.split(), each.position):
                if self._passes(each, record, int(entry.time)):
                    run = run or runs.setdefault(position, [])
                    run.append(record)
                else:
                    run = None
            for position, records in runs.items():
                yield position, each.data_set._replace(records=b"".join(records))

    def _passes(self, source: Watched, record: bytes, date: int) -> bool:
        data_set = source.data_set
        key = f"passed {source.name}\n{data_set.meter.key}"
        before, now, is_news = self._recall.get(key, {}), {}, is_correction(data_set)
        times = source.decoder.times(record, date) if source.decoder.fields.times else None
        for channel, number in zip(source.channels, source.numbers(record), strict=True):
            label = channel.label
            measured = times[channel.column.at] // 10**6 if times else date
            now[label] = [number, date, measured]
            if label in before:
                last, *dates = before[label]
                amount = self._amounts[label if label in self._amounts else channel.name]
                # The arrival counts too, or a meter whose clock stands still would seem silent.
                since = max(abs(date - dates[0]), abs(measured - dates[-1]))
                is_news |= _differs(number, last, amount) or since >= self._longest
            else:
                is_news = True
        if is_news:
            # After a record that was overtaken, the peer needs the next one to have the present again.
            self._recall.put(key, None if data_set.is_late else before | now)
        return is_news
