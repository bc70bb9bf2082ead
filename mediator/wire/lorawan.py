"""The events of two LoRaWAN network servers, ChirpStack 4 and The Things Stack 3, in their JSON.

Both write Protocol Buffers as JSON, so a member that is 0 or empty may be absent, and each number of
a decoded payload is a double. An event is told by its members, since a webhook's path and a topic
are the operator's to choose. An event may hold keys, so no error quotes anything from it.
"""

import binascii
import json
import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import Any, NamedTuple

from mediator.wire.errors import MalformedError

MAX_EVENT = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 1024
MAX_NAME = 1024

_UNIX, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
_EUI = re.compile(r"[0-9a-fA-F]{16}")
_DEVICE_ID = re.compile(r"[a-z0-9][a-z0-9-]{0,63}")
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{1,20})?")
"""Many codecs round with `toFixed`, which gives such text. A serial number that would lose digits or
zeros does not match."""
_NO_EUI = "0" * 16
_SURROGATE = re.compile("[\ud800-\udfff]")
# Each event starts with its field 1 or 2, and has tags or lengths that no text would hold.
_PROTOBUF = re.compile(rb"[\x08\x12]|\n[^\x00-\x08\x0e-\x1f]{0,256}[\x00-\x08\x0e-\x1f]")
# A float has no limit on its digits, and becomes infinite if it is too large.
_parse = json.JSONDecoder(parse_int=float).decode
_NOTHING: dict[str, Any] = {}
_OF_CHIRPSTACK_UPLINK = frozenset(("fCnt", "fPort", "rxInfo", "data", "object"))
_NORMALIZED_UNITS = {
    "air.temperature": "Cel",
    "air.relativeHumidity": "%RH",
    "air.pressure": "hPa",
    "air.co2": "ppm",
    "air.lightIntensity": "lx",
    "soil.depth": "cm",
    "soil.moisture": "/100",
    "soil.temperature": "Cel",
    "soil.ec": "dS/m",
    "soil.pH": "pH",
    "soil.n": "ppm",
    "soil.p": "ppm",
    "soil.k": "ppm",
    "wind.speed": "m/s",
    "wind.direction": "deg",
    "water.temperature.min": "Cel",
    "water.temperature.max": "Cel",
    "water.temperature.avg": "Cel",
    "water.temperature.current": "Cel",
    "metering.water.total": "l",
    "action.motion.count": "count",
    "position.latitude": "lat",
    "position.longitude": "lon",
    "battery": "V",
}
"""These are the units of lib/payload.json in TheThingsNetwork/lorawan-devices."""

Measurement = tuple[str, float | str, str | None, int | None]
"""These are a name, a value, a unit and a date in Unix milliseconds."""


class Signal(NamedTuple):
    """How well one LoRaWAN gateway has heard an uplink."""

    rssi: float
    snr: float


class Uplink(NamedTuple):
    """One frame from a device, as a network server tells of it."""

    eui: str | None
    """This is the DevEUI in lower case. Only a device of The Things Stack can lack one."""
    path: str
    """Without a DevEUI, this names the device as the server's topics do."""
    name: str
    tags: dict[str, str]
    session: str
    """This is the DevAddr, which a join changes."""
    counter: int
    port: int
    date: int | None
    payload: str
    """This is in base64."""
    is_encrypted: bool
    is_simulated: bool
    signal: Signal | None
    decoded: dict[str, Any]
    normalized: list[Any]

    def octets(self) -> bytes:
        """Return the frame's payload. Raises MalformedError."""
        try:
            return binascii.a2b_base64(self.payload, strict_mode=True)
        except ValueError:
            raise MalformedError("invalid_event", "the payload is not base64") from None

    def measurements(self) -> list[Measurement]:
        """Return what the server's decoder has made of the payload. Raises MalformedError.

        The normalized payload repeats the decoded one, so it only stands in for that.
        """
        found: list[Measurement] = []
        if self.decoded:
            _flatten(self.decoded.items(), "", 1, self.date, found)
            return sorted(found, key=itemgetter(0))  # ChirpStack's order changes each time.
        dates = set()
        for index, each in enumerate(self.normalized):
            if type(each) is dict:
                start, date = len(found), _date(each.get("time")) or self.date
                _flatten((item for item in each.items() if item[0] != "time"), "", 1, date, found)
                # Several for one time come from several probes, which must not share their names.
                prefix = f"{index}." if date in dates else ""
                dates.add(date)
                found[start:] = [
                    (prefix + name, value, _NORMALIZED_UNITS.get(name), date)
                    for name, value, _, _ in found[start:]
                ]
        return found


def read_chirpstack(message: bytes) -> Uplink | None:
    """Return None for an event that is no uplink. Raises MalformedError."""
    event = _event(message, "set the integration's payload encoding to JSON, or `json = true`")
    device = event.get("deviceInfo")
    if type(device) is not dict:
        if "devEui" in event:  # It is a command for a downlink.
            return None
        raise _foreign(event, "deviceInfo, as each event of ChirpStack 4 has")
    if _OF_CHIRPSTACK_UPLINK.isdisjoint(event) or "integrationName" in event:
        return None
    return Uplink(
        eui=_eui(_text(device, "devEui")),
        path="",
        name=_text(device, "deviceName"),
        tags=_tags(_object(device, "tags")),
        session=_text(event, "devAddr"),
        counter=_whole(event, "fCnt"),
        port=_whole(event, "fPort"),
        date=_date(event.get("time")),
        payload=_text(event, "data"),
        is_encrypted=event.get("joinServerContext") is not None,
        is_simulated=False,
        signal=_best_signal(_list(event, "rxInfo")),
        decoded=_object(event, "object"),
        normalized=[],
    )


def read_things_stack(message: bytes) -> Uplink | None:
    """Return None for an event that is no uplink. Raises MalformedError."""
    event = _event(message, "set the webhook's format to JSON")
    ids, uplink = event.get("end_device_ids"), event.get("uplink_message")
    if type(ids) is not dict:
        if "downlinks" in event:  # It is a command for a downlink.
            return None
        raise _foreign(event, "end_device_ids, as each event of The Things Stack has")
    if type(uplink) is not dict:
        return None
    name, eui, path = _text(ids, "device_id"), _text(ids, "dev_eui"), ""
    if eui in ("", _NO_EUI):
        application = _text(_object(ids, "application_ids"), "application_id")
        if not (_DEVICE_ID.fullmatch(application) and _DEVICE_ID.fullmatch(name)):
            raise MalformedError("invalid_event", "the device has neither a dev_eui nor valid IDs")
        path = f"v3/{application}/devices/{name}"
    return Uplink(
        eui=None if path else _eui(eui),
        path=path,
        name=name,
        tags=_tags(_object(uplink, "attributes")),
        session=_text(ids, "dev_addr"),
        counter=_whole(uplink, "f_cnt"),
        port=_whole(uplink, "f_port"),
        date=_date(uplink.get("received_at")) or _date(event.get("received_at")),
        payload=_text(uplink, "frm_payload"),
        is_encrypted=uplink.get("app_s_key") is not None,
        is_simulated=event.get("simulated") is True,
        signal=_best_signal(_list(uplink, "rx_metadata")),
        decoded=_object(uplink, "decoded_payload"),
        normalized=_list(uplink, "normalized_payload"),
    )


def _event(message: bytes, remedy: str) -> dict[str, Any]:
    """`remedy` says how to make the server send JSON."""
    if len(message) > MAX_EVENT:
        raise MalformedError("too_large", f"the event is larger than {MAX_EVENT // 1024} KiB")
    try:
        event = _parse(message.decode(errors="replace"))
    except RecursionError:
        raise MalformedError("too_deep", "the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        if _PROTOBUF.match(message):
            raise MalformedError("protobuf", f"the event is in Protobuf; {remedy}") from None
        cause = f"the event is not JSON: {error.msg.removesuffix(' at')} at character {error.pos}"
        raise MalformedError("bad_json", cause) from None
    if type(event) is not dict:
        raise MalformedError("invalid_event", "the JSON is not an object")
    return event


def _foreign(event: dict[str, Any], lacking: str) -> MalformedError:
    cause = f"the JSON has no {lacking}"
    if type(event.get("deviceInfo")) is dict:
        cause = "the event is ChirpStack's; set protocol: chirpstack"
    elif type(event.get("end_device_ids")) is dict:
        cause = "the event is The Things Stack's; set protocol: things-stack"
    return MalformedError("invalid_event", cause)


def _object(parent: dict[str, Any], key: str) -> dict[str, Any]:
    value = parent.get(key)
    return value if type(value) is dict else _NOTHING


def _list(parent: dict[str, Any], key: str) -> list[Any]:
    value = parent.get(key)
    return value if type(value) is list else []


def _text(parent: dict[str, Any], key: str) -> str:
    value = parent.get(key)
    return _sound(value) if type(value) is str else ""


def _tags(members: dict[str, Any]) -> dict[str, str]:
    return {_sound(key): _text(members, key) for key in sorted(members)}


def _sound(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else _SURROGATE.sub("\N{REPLACEMENT CHARACTER}", text)


def _whole(parent: dict[str, Any], key: str) -> int:
    value = parent.get(key) or 0.0
    if type(value) is not float or not (0 <= value < 2**32 and value.is_integer()):
        raise MalformedError("invalid_event", f"{key} is not a whole number of 32 bits")
    return int(value)


def _eui(text: str) -> str:
    if not _EUI.fullmatch(text):
        raise MalformedError("invalid_event", "the DevEUI is not 16 hex digits")
    return text.lower()


def _date(value: object) -> int | None:
    """Return None unless it is a time of RFC 3339 after 1970."""
    if type(value) is not str:
        return None
    try:
        date = (datetime.fromisoformat(value) - _UNIX) // _MILLISECOND
    except (ValueError, TypeError):  # A time without an offset cannot be subtracted.
        return None
    return date if date > 0 else None


def _best_signal(receptions: list[Any]) -> Signal | None:
    """LoRa is heard below the noise, so the best gateway is that with the highest SNR."""
    best: tuple[Any, Any] | None = None
    for each in receptions:
        if type(each) is dict:
            rssi, snr = each.get("rssi") or each.get("channel_rssi"), each.get("snr", 0.0)
            is_sound = type(rssi) is type(snr) is float and abs(rssi) + abs(snr) < 1000
            if is_sound and (best is None or (snr, rssi) > best):
                best = snr, rssi
    return best and Signal(round(best[1], 2), round(best[0], 2))


def _flatten(
    items: Iterable[tuple[Any, Any]],
    prefix: str,
    depth: int,
    date: int | None,
    found: list[Measurement],
) -> None:
    """Add each value under its path, such as `probes.0.depth`."""
    if depth > MAX_DEPTH:
        cause = f"the decoded payload is nested more than {MAX_DEPTH} deep"
        raise MalformedError("too_deep", cause)
    for key, value in items:
        name, kind = _sound(f"{prefix}{key}"), type(value)
        if len(name) > MAX_NAME:
            cause = f"a name in the decoded payload has more than {MAX_NAME} characters"
            raise MalformedError("too_large", cause)
        if kind is bool or (kind is float and math.isfinite(value)):
            found.append((name, value, None, date))
        elif kind is str:
            is_number = _DECIMAL.fullmatch(value)
            found.append((name, float(value) if is_number else _sound(value), None, date))
        elif kind is dict:
            _flatten(value.items(), f"{name}.", depth + 1, date, found)
        elif kind is list:
            _flatten(enumerate(value), f"{name}.", depth + 1, date, found)
        if len(found) > MAX_VALUES:
            cause = f"the decoded payload has more than {MAX_VALUES} values"
            raise MalformedError("too_large", cause)
