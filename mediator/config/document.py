"""A YAML file as plain lists, mappings and text, with the line of everything in it.

Every scalar stays text until the schema says what it is. So YAML 1.1 cannot turn an address
into a number, or a meter called `no` into false.
"""

import re
from collections.abc import Callable, Sequence, Sized
from pathlib import Path
from typing import Any, Protocol

import yaml

from mediator.config.mistakes import ConfigError, Location, Mistake
from mediator.notation.text import EncodingError, decode_text

_DEPTH = 12
_ALIASES_ADD, _ALIASES_MULTIPLY = 100_000, 40
"""How many values a file may have with its aliases written out, by those that it has itself."""
_MOST_COMPARISONS = 20_000
"""The suggestions for one file's misspelt names may compare so many pairs of names."""
_NULLS = ("", "~", "null", "Null", "NULL")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)

# Addresses and URLs that YAML would read as something else, unless they are quoted.
_ENDS_IN_COLON = re.compile(
    r"^([ -]*(?:url|match|allow|failover): +)([^\s'\"{\[#]\S*:)( *(?:#.*)?)$", re.MULTILINE
)
_ADDRESS_LIST = re.compile(
    r"^([ -]*(?:allow|failover|balance|groups|(?:remote|local)_addresses): *)\[([^'\"#\n{}]+)\]( *(?:#.*)?)$",
    re.MULTILINE,
)


class Origin(Protocol):
    """The place in another file from which an item of a list has come."""

    def mistake(self, below: Location, text: str) -> Mistake:
        """Return a mistake at a key of the item."""

    def where(self, below: Location) -> str:
        """Say where a key of the item stands."""


class Document:
    def __init__(
        self, path: Path, max_size: int, own_limit: Callable[[str], int] | None = None
    ) -> None:
        self.path = path
        self.mistakes: list[Mistake] = []
        self._lines: dict[Location, int] = {}
        self._origins: dict[Location, Origin] = {}
        self._comparisons = 0
        text = self._read(max_size)
        self.max_size = own_limit(text) if own_limit else max_size
        if len(text) > self.max_size:
            raise self._too_large(self.max_size)
        try:
            quoted = _quote_addresses(text)
            self._check_depth(quoted)
            root = yaml.compose(quoted, _LOADER)
        except yaml.MarkedYAMLError as error:
            raise self._fatal(*_explain(error, text)) from None
        except yaml.YAMLError as error:
            found = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f]", text)
            line = text.count("\n", 0, found.start()) + 1 if found else None
            raise self._fatal(line, f"this is not YAML: {str(error).splitlines()[0]}") from None
        self.data: Any = {}
        if root is not None:
            sizes: dict[yaml.Node, int] = {}
            if self._size(root, sizes, 0) > _ALIASES_ADD + _ALIASES_MULTIPLY * len(sizes):
                raise self._fatal(None, "aliases make this too large or too deep")
            self.data = self._convert(root, ()) or {}

    def _size(self, node: yaml.Node, sizes: dict[yaml.Node, int], depth: int) -> int:
        """With its aliases written out, found without doing that."""
        if depth > 4 * _DEPTH:
            raise self._fatal(node.start_mark.line + 1, "aliases make this too large or too deep")
        if node not in sizes:
            below = node.value if isinstance(node, yaml.CollectionNode) else ()
            values = [value for _, value in below] if isinstance(node, yaml.MappingNode) else below
            text = len(node.value) // 256 if isinstance(node, yaml.ScalarNode) else 0
            sizes[node] = 1 + text + sum(self._size(each, sizes, depth + 1) for each in values)
        return sizes[node]

    def extend(self, section: str, items: Sequence[tuple[Any, Origin]]) -> None:
        """Add items from other files to a list at the top. Their mistakes are noted where they came
        from. If the section is no list, that is left for the schema to report."""
        own = self.data.get(section, [])
        if isinstance(own, list):
            self.data[section] = [*own, *(item for item, _ in items)]
            for at, (_, origin) in enumerate(items, len(own)):
                self._origins[section, at] = origin

    def add(self, location: Location, text: str) -> None:
        """Note a mistake at a key, or at the nearest thing around it that the file has."""
        if origin := self._origins.get(location[:2]):
            self.mistakes.append(origin.mistake(location[2:], text))
            return
        known = (location[:n] for n in range(len(location), -1, -1) if location[:n] in self._lines)
        self.mistakes.append(
            Mistake(self.path, self._lines.get(next(known, ()), 1), location, text)
        )

    def is_empty(self, key: str) -> bool:
        """Tell whether a top-level key is there with nothing after it, and so counts as absent."""
        return (key,) in self._lines and key not in self.data

    def may_suggest(self, choices: Sized) -> bool:
        """Tell whether to search these names for what was meant. Only the first mistakes get that,
        or thousands of them would each be compared with thousands of names."""
        may = self._comparisons < _MOST_COMPARISONS
        self._comparisons += len(choices)
        return may

    def line(self, location: Location) -> int | None:
        return self._lines.get(location)

    def where(self, location: Location, seen_from: Location = ()) -> str:
        """Say where something stands, for a mistake at `seen_from` that is about this place too."""
        if origin := self._origins.get(location[:2]):
            return origin.where(location[2:])
        if seen_from[:2] in self._origins:
            return f"on line {self.line(location)} of {self.path}"
        return f"on line {self.line(location)}"

    def _fatal(self, line: int | None, text: str) -> ConfigError:
        return ConfigError([Mistake(self.path, line, (), text)])

    def _too_large(self, limit: int) -> ConfigError:
        return self._fatal(
            None, f"the file is larger than limits.config_size allows ({limit} octets)"
        )

    def _read(self, max_size: int) -> str:
        try:
            with self.path.open("rb") as file:
                octets = file.read(max_size + 1)
            if len(octets) > max_size:
                raise self._too_large(max_size)
            return decode_text(octets)
        except OSError as error:
            raise self._fatal(None, f"the file cannot be read: {error.strerror}") from None
        except EncodingError as error:
            raise self._fatal(error.line, str(error)) from None

    def _check_depth(self, text: str) -> None:
        """libyaml recurses in C, where deep nesting would crash the process."""
        depth = 0
        for event in yaml.parse(text, _LOADER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEPTH:
                raise self._fatal(
                    event.start_mark.line + 1 if event.start_mark else None,
                    "this is nested too deeply",
                )

    def _convert(self, node: yaml.Node, location: Location) -> Any:
        line = self._lines.setdefault(location, node.start_mark.line + 1)
        if len(location) > _DEPTH:
            raise self._fatal(line, "aliases make this too large or too deep")
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*location, at)) for at, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location, 0)
        is_bare = isinstance(node, yaml.ScalarNode) and not node.style
        return None if is_bare and node.value in _NULLS else node.value.strip(" \t\xa0")

    def _mapping(self, node: yaml.MappingNode, location: Location, merges: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        seen: dict[str, int] = {}
        merged: list[yaml.Node] = []
        for key_node, value in node.value:
            line = key_node.start_mark.line + 1
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
            if key == "<<":
                merged += value.value if isinstance(value, yaml.SequenceNode) else [value]
            elif key in seen:
                text = f"this key is given twice, first on line {seen[key]}"
                self.mistakes.append(Mistake(self.path, line, (*location, key), text))
            else:
                seen[key] = line
                self._lines.setdefault((*location, key), line)
                # A key with nothing after it is as good as absent.
                if (converted := self._convert(value, (*location, key))) is not None:
                    result[key] = converted
        for source in merged:
            if not isinstance(source, yaml.MappingNode) or merges > _DEPTH:
                raise self._fatal(source.start_mark.line + 1, "<< must merge another mapping")
            result = self._mapping(source, location, merges + 1) | result
        return result


def _quote_addresses(text: str) -> str:
    def quote_list(match: re.Match[str]) -> str:
        items = (item.strip() for item in match[2].split(","))
        quoted = (item if item[0] in "*&" else f"'{item}'" for item in items if item)
        return f"{match[1]}[{', '.join(quoted)}]{match[3]}"

    return _ADDRESS_LIST.sub(quote_list, _ENDS_IN_COLON.sub(r"\1'\2'\3", text))


def _explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    line = error.problem_mark.line if error.problem_mark else 0
    source = "".join(text.split("\n")[line : line + 1])
    hint = ""
    if "\t" in source:
        hint = "; indent with spaces, not tabs"
    elif "[" in source or "{" in source or source.count(":") > 1:
        hint = "; put quotes around a value that holds brackets or colons"
    elif error.context_mark and error.context_mark.line != line:
        hint = f"; check the indentation and quotes from line {error.context_mark.line + 1} on"
    return line + 1, f"this is not valid YAML: {error.problem}{hint}"
