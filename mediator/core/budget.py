"""The memory that all meters' templates take together."""

from collections import Counter
from collections.abc import Collection

from mediator.core.meter import Meter
from mediator.model.template import NO_TEMPLATES, Templates


class TemplateBudget:
    """Meters with the same templates share them, so those count once."""

    def __init__(self, meters: Collection[Meter]) -> None:
        self._users = Counter(meter.templates for meter in meters)
        self._users.update(each for m in meters if m.other_ports for each in m.other_ports.values())
        del self._users[NO_TEMPLATES]
        self.size = sum(each.size for each in self._users)

    def growth(self, meter: Meter, new: Templates, port: int) -> int:
        """Return by how much the total would grow if these became the templates of that port."""
        if new in self._users:
            return 0
        is_freed = port == meter.port and self._users[meter.templates] == 1
        return new.size - (meter.templates.size if is_freed else 0)

    def add(self, meter: Meter) -> None:
        for each in meter.all_templates():
            users = self._users.get(each, 0)
            self.size += 0 if users else each.size
            self._users[each] = users + 1

    def remove(self, meter: Meter) -> None:
        for each in meter.all_templates():
            self._users[each] -= 1
            if not self._users[each]:
                del self._users[each]
                self.size -= each.size
