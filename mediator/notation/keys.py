"""The keys that a listener, format or transport declares beside its code.

An item in the configuration is checked against all the keys of its kind together. Then each of its
parts is given just its own.
"""

import inspect
import stat
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import create_model

from mediator.notation.settings import Settings

Remark = tuple[str, str]
"""A key, with dots if it is nested, and what is wrong with it."""


class OwnKeys(Settings):
    @classmethod
    def among(cls, item: Settings) -> Self:
        return cls.model_construct(**{key: getattr(item, key) for key in cls.model_fields})

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        """What is wrong with them together, in an item whose URLs have these schemes."""
        yield from ()

    def warnings(self) -> Iterator[Remark]:
        """What is valid, but unwise or will not work on this machine as it is."""
        yield from ()


def all_keys(
    parts: Iterable[type[OwnKeys]], base: type[Settings] = Settings, but: Collection[str] = ()
) -> Any:
    """One model. Parts share a key by inheriting it, so that it has one type and one default.
    `base` has the keys of the item itself. `but` has those whose type differs from part to part,
    which the caller must declare."""
    fields: dict[str, Any] = {}
    homes: dict[str, type] = dict.fromkeys(base.model_fields, base)
    for part in parts:
        checks = part.__pydantic_decorators__
        if checks.field_validators or checks.model_validators:
            raise TypeError(f"{part} must check by Annotated or `mistakes`, not by a decorator")
        for key, field in part.model_fields.items():
            if key in but:
                continue
            home = next(each for each in part.__mro__ if key in inspect.get_annotations(each))
            if homes.setdefault(key, home) is not home:
                raise TypeError(f"the key {key} is declared by both {homes[key]} and {home}")
            if field.is_required():
                raise TypeError(f"the key {key} needs a default; demand it in `mistakes`")
            fields[key] = field.annotation, field
    return create_model("AllKeys", __base__=base, **fields)


def misplaced(
    item: Settings, parts: Sequence[tuple[str, type[OwnKeys]]], in_use: Iterable[OwnKeys], kind: str
) -> Iterator[Remark]:
    """The keys that belong only to parts which the item does not use."""
    used = {key for keys in in_use for key in type(keys).model_fields}
    for key in sorted(item.model_fields_set - used):
        if users := [name for name, part in parts if key in part.model_fields]:
            yield key, f"this applies only to {', '.join(users)} {kind}"


def unreadable(key: str, read: Callable[[], object]) -> Iterator[Remark]:
    try:
        read()
    except OSError as error:
        yield key, f"this cannot be read: {error}"


def exposed(key: str, path: Path) -> Iterator[Remark]:
    """A group may read, for that is how the service's user is let in."""
    try:
        mode = path.stat().st_mode
    except OSError:
        return
    if mode & (stat.S_IROTH | stat.S_IWOTH):
        verb = "change" if mode & stat.S_IWOTH else "read"
        yield key, f"every user of this machine can {verb} this key file: chmod o= {path}"
