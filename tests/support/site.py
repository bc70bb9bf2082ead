"""A configuration file's meter, and its readings as each format gives them."""

import csv
import json
import struct

import cbor2
import yaml

from mediator.config.load import load
from mediator.model.reading import reading_layout
from mediator.outputs.context import Context
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from mediator.wire import senml
from tests.support.core import Core


def write_config(folder, elements, profiles=None, **item):
    """The meter 10.0.0.1 has these elements, and `item` has its further keys."""
    config = {
        "listeners": [{"url": "udp://[::]:4739"}],
        "outputs": [{"name": "a", "url": "tcp://127.0.0.1"}],
        "profiles": {"own": {"enterprise": 9, "elements": elements}} | (profiles or {}),
        "meters": [{"match": "10.0.0.1", "profile": "own"} | item],
    }
    (folder / "c.yaml").write_text(yaml.safe_dump(config))
    return folder / "c.yaml"


def core_of(path):
    return Core(load(path).directory.items)


def as_json(core):
    return json.loads(core.encode("json")[-1])


def as_senml(core):
    pack = json.loads(core.encode("senml+json")[-1])
    assert list(map(senml.from_cbor, cbor2.loads(core.encode("senml+cbor")[-1]))) == pack
    return pack


def as_csv(core):
    """Each row has the time, meter, address, reading, value, unit and ID."""
    return list(csv.reader(core.encode("csv")[-1].decode().splitlines()))


def as_influx(core):
    _, fields, stamp = core.encode("influx")[-1].decode().split(" ")
    pairs = (each.split("=") for each in fields.split(","))
    return {name: float(value) for name, value in pairs}, int(stamp) // 10**6


def readings_messages(core):
    encoder = ReadingsEncoder(ReadingsEncoder.Keys(), Context(core.fleet.directory), None, False)
    return core.encode(session=encoder)


def as_ipfix_readings(core):
    """Each has its time in milliseconds, its name, value and unit."""
    content, found = readings_messages(core)[-1][20:], []
    for spans in reading_layout(core.fleet.directory.enterprise).walk(content):
        time, _, _, name, value, unit, *_ = (content[span] for span in spans)
        (number,) = struct.unpack("!d", value)
        found.append((int.from_bytes(time), name.decode(), number, unit.decode()))
    return found
