"""The formats. A new one is its file and a line here."""

from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.csv import CsvEncoder
from mediator.outputs.formats.dtpdia import DtpDiaEncoder
from mediator.outputs.formats.influx import InfluxEncoder
from mediator.outputs.formats.ipfix import IpfixEncoder
from mediator.outputs.formats.jsonlines import JsonEncoder
from mediator.outputs.formats.postgresql import RowsEncoder
from mediator.outputs.formats.senml import SenmlCborEncoder, SenmlEncoder
from mediator.outputs.formats.tinyipfix import TinyIpfixEncoder

FORMATS: dict[str, type[Encoder]] = {
    "ipfix": IpfixEncoder,
    "json": JsonEncoder,
    "senml+json": SenmlEncoder,
    "senml+cbor": SenmlCborEncoder,
    "influx": InfluxEncoder,
    "csv": CsvEncoder,
    "tinyipfix": TinyIpfixEncoder,
    "dtpdia": DtpDiaEncoder,
    "postgresql": RowsEncoder,
}
