"""The formats. A new one is its file and a line here."""

from mediator.outputs.formats.base import Session
from mediator.outputs.formats.dtpdia import DtpDiaSession
from mediator.outputs.formats.ipfix import IpfixSession
from mediator.outputs.formats.jsonlines import JsonSession
from mediator.outputs.formats.senml import SenmlCborSession, SenmlSession
from mediator.outputs.formats.tinyipfix import TinyIpfixSession

FORMATS: dict[str, type[Session]] = {
    "ipfix": IpfixSession,
    "json": JsonSession,
    "senml+json": SenmlSession,
    "senml+cbor": SenmlCborSession,
    "tinyipfix": TinyIpfixSession,
    "dtpdia": DtpDiaSession,
}
