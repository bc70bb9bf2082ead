"""One SenML pack (RFC 8428) a record."""

from typing import Annotated, BinaryIO, Literal

import cbor2
from pydantic import StringConstraints

from mediator.model import units
from mediator.model.state import Entry
from mediator.outputs.formats.base import Encoder, whole_messages
from mediator.outputs.formats.jsonlines import JSON_STARTS
from mediator.outputs.parcel import Parcel
from mediator.wire import senml
from mediator.wire.ipfix.records import RecordReader, reader_for
from mediator.wire.ipfix.times import SECOND


class SenmlEncoder(Encoder):
    class Keys(Encoder.Keys):
        base_name: Annotated[str, StringConstraints(pattern=f"^({senml.NAME.pattern})?$")] = ""
        """Put before the meter's name in SenML names."""
        secondary_units: Literal["keep", "convert"] = "keep"
        """`convert` gives primary units only, for consumers of SenML version 10."""

    keys: Keys
    suffixes = ("senml",)
    file_starts = JSON_STARTS

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        for data_set in entry.data_sets:
            meter, _, _, layout, _, records = data_set
            name, profile = self.context.directory.describe(meter)
            base_name = self.keys.base_name + senml.escape_name(name) + ":"
            if not base_name[0].isalnum():
                base_name = "meter:" + base_name
            reader = reader_for(layout, profile)
            for record in layout.split(records):
                parcel.add(self._write(self._pack(reader, record, base_name, entry.time)), data_set)

    def _write(self, pack: list[senml.Record]) -> bytes:
        return senml.write_json(pack) + (b"" if self.standalone else b"\n")

    def _pack(
        self, reader: RecordReader, record: bytes, name: str, time: int
    ) -> list[senml.Record]:
        base: senml.Record = {"bn": name, "bt": time / 1000}
        pack = []
        decoded = reader.values(record)
        for at, (column, value) in enumerate(zip(reader.columns, decoded, strict=True)):
            label = senml.escape_name(column.name) + f".{column.occurrence}" * bool(
                column.occurrence
            )
            if column.is_reading:
                if reading := reader.reading(at, decoded):
                    pack.append({"n": label, **self._quantity(*reading)})
                    continue
                label += ".raw"
            if column.is_opaque:
                pack.append({"n": label, "vd": record[column.start : column.end]})
                continue
            kind = "vb" if isinstance(value, bool) else "vs" if isinstance(value, str) else "v"
            pack.append({"n": label, kind: value})
        if reader.times and any(of_groups := reader.times.of_groups(record, time)):
            times = reader.times.of_fields(of_groups, time)
            base["bt"] = _seconds(times[0])
            for each, own in zip(pack, times, strict=True):
                if own != times[0]:
                    each["t"] = _seconds(own - times[0])
        if any(each.get("u") in units.SECONDARY for each in pack):
            base["bver"] = senml.SECONDARY_UNITS_VERSION
        return [base | pack[0], *pack[1:]]

    def _quantity(self, value: float, unit: str | None) -> senml.Record:
        if unit in units.SECONDARY and self.keys.secondary_units == "convert":
            converted, primary = units.in_primary(value, unit)
            if abs(converted) != float("inf"):
                value, unit = converted, primary
        is_registered = unit in units.PRIMARY or unit in units.SECONDARY
        return {"u": unit, "v": value} if is_registered else {"v": value}


def _seconds(nanoseconds: int) -> float:
    return nanoseconds / SECOND if nanoseconds % SECOND else nanoseconds // SECOND


class SenmlCborEncoder(SenmlEncoder):
    """Packs follow one another with nothing between: a CBOR sequence."""

    suffixes = ("senmlc",)

    def _write(self, pack: list[senml.Record]) -> bytes:
        return senml.write_cbor(pack)

    @classmethod
    def whole_length(cls, file: BinaryIO) -> int | None:
        size = file.seek(0, 2)

        def end_of(at: int) -> int:
            file.seek(at)
            try:
                if isinstance(cbor2.CBORDecoder(file).decode(), list):
                    return file.tell()
            except cbor2.CBORDecodeError as error:
                file.seek(at + 1)
                is_last = size - at < 2**16 and not senml.CBOR_PACK.search(file.read())
                if isinstance(error, cbor2.CBORDecodeEOF) and is_last:
                    return size + 1
            raise ValueError("no pack starts here")

        return whole_messages(file, end_of)
