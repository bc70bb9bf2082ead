"""Fields, layouts and the templates of a meter. All are immutable and shared between meters."""

import struct
import threading
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from weakref import WeakValueDictionary

VARIABLE_LENGTH = 65535
FIRST_TEMPLATE_ID = 256
# The IDs above this one are kept for the mediator's own options templates.
LAST_TEMPLATE_ID = 65519

_FIELD = struct.Struct("!IHH")
_OVERHEAD = 512


class Field(NamedTuple):
    """A Field Specifier (RFC 7011 section 3.2). Enterprise 0 is IANA."""

    enterprise: int
    number: int
    length: int

    def __str__(self) -> str:
        return f"{self.enterprise}/{self.number}[{self.length}]"


class Layout:
    """The fields of a template, without its ID.

    Make one with `of` or `unpack`: equal layouts are then one object, and compare with `is`.
    """

    __slots__ = ("__weakref__", "packed", "record_length")

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self.record_length = sum(length for _, _, length in _FIELD.iter_unpack(packed))

    @property
    def fields(self) -> tuple[Field, ...]:
        """Not kept, for they take twenty times the memory of `packed`."""
        return tuple(map(Field._make, _FIELD.iter_unpack(self.packed)))

    @staticmethod
    def of(fields: Iterable[Field]) -> "Layout":
        return Layout.unpack(b"".join(_FIELD.pack(*field) for field in fields))

    @staticmethod
    def unpack(packed: bytes) -> "Layout":
        with _lock:
            layout = _layouts.get(packed)
            if layout is None:
                layout = _layouts[packed] = Layout(packed)
            return layout

    def split(self, records: bytes) -> list[bytes]:
        step = self.record_length
        if len(records) == step:
            return [records]
        return [records[start : start + step] for start in range(0, len(records), step)]

    def __str__(self) -> str:
        return " ".join(map(str, self.fields))


_layouts: WeakValueDictionary[bytes, Layout] = WeakValueDictionary()
_lock = threading.Lock()  # the store's thread makes layouts and templates too


class Templates:
    """The templates that one sender has announced, by IPFIX Template ID with the newest ID last."""

    __slots__ = ("__weakref__", "dialect", "layouts", "size")

    def __init__(self, dialect: str | None, layouts: Mapping[int, Layout]) -> None:
        self.dialect = dialect
        self.layouts = layouts
        self.size = sum(_OVERHEAD + len(layout.packed) for layout in layouts.values())
        """About how much memory they take."""

    @staticmethod
    def of(dialect: str | None, layouts: Mapping[int, Layout]) -> "Templates":
        """Meters with the same firmware share one object."""
        with _lock:
            key = dialect, *layouts, *layouts.values()
            return _templates.get(key) or _templates.setdefault(
                key, Templates(dialect, {**layouts})
            )


_templates: WeakValueDictionary[object, Templates] = WeakValueDictionary()
NO_TEMPLATES = Templates(None, {})
