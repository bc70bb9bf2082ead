"""Any table as CSV, with the keys and the care of the CSV format. The status page's downloads use it."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, tzinfo

from pydantic import ValidationError

from mediator.outputs.formats.csv import SEPARATORS, CsvEncoder, cell, with_comma
from mediator.wire.ipfix.values import arrival_time

Asked = Mapping[str, Sequence[str]]
"""This has the values of each parameter, by its name in a URL."""

KEYS = tuple(CsvEncoder.Keys.model_fields)


class Sheet:
    def __init__(self, asked: Asked, zone: tzinfo) -> None:
        """It takes the `KEYS` from a URL's query. Raises ValueError."""
        try:
            given = {key: asked[key][0] for key in KEYS if key in asked}
            self._keys = CsvEncoder.Keys.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            mistake = first["msg"].removeprefix("Value error, ")
            raise ValueError(f"{first['loc'][0]}: {mistake}") from None
        self._separator, self._zone = SEPARATORS[self._keys.separator], zone

    def header(self, headings: Iterable[str]) -> bytes:
        return "".encode("utf-8-sig" if self._keys.bom else "utf-8") + self.line(headings)

    def line(self, cells: Iterable[str | float | None]) -> bytes:
        return (self._separator.join(map(self._cell, cells)) + "\n").encode()

    def _cell(self, value: str | float | None) -> str:
        if value is None:
            return ""
        if isinstance(value, str):
            return cell(value, self._separator)
        return repr(value) if self._keys.decimal == "." else with_comma(value, self._separator)

    def time(self, date: int) -> str:
        if not self._keys.local_time:
            return arrival_time(date)
        return f"{datetime.fromtimestamp(date // 1000, self._zone):%Y-%m-%d %H:%M:%S}"
