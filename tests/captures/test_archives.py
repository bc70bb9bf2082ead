"""Our own archives, read with today's profile."""

import gzip
import json
import lzma
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mediator.model.elements import TYPE_LENGTHS, Element, Profile
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.wire.ipfix import values
from mediator.wire.ipfix.octets import octets_of
from tests.support.captures import ip_packet, pcap
from tests.support.core import Core
from tests.support.history import TEMPLATE, heat, site
from tests.support.messages import data, template
from tests.support.tools import cli


@settings(max_examples=500)
@given(st.sampled_from(list(TYPE_LENGTHS)), st.binary(min_size=16, max_size=16))
def test_a_value_s_text_form_leads_back_to_that_value(kind, octets):
    length = TYPE_LENGTHS[kind] or 5
    read = values.decoder(Element(9, 1, "x", kind), length) or bytes.hex
    value = read(octets[:length])
    assert read(octets_of(value, kind, None if kind == "string" else length)) == value


def line(fields, **more):
    start = {
        "id": "00000000002a-7",
        "time": "2026-03-01T10:00:00.250Z",
        "meter": "cellar",
        "address": "10.0.0.1",
    }
    return (
        json.dumps(start | {"observationDomainId": 5, "templateId": 256, "fields": fields} | more)
        + "\n"
    )


@pytest.mark.parametrize(
    ("fields", "element", "reading"),
    [
        ({"n": 42}, {"scale": 0.01}, 0.42),
        ({"32473/1": "002a"}, {"scale": 0.01}, 0.42),
        ({"n": 65530}, {"type": "signed16"}, -6),
    ],
)
def test_decode_applies_the_corrected_profile(decode, tmp_path, fields, element, reading):
    elements = [{"id": 1, "name": "n", "type": "unsigned16"} | element]
    (tmp_path / "p.yaml").write_text(json.dumps({"enterprise": 32473, "elements": elements}))
    archive = line(fields, readings={"n": {"value": 4.2}})
    status, (found,), _ = decode(archive, "--profile", str(tmp_path / "p.yaml"))
    assert (status, found["readings"]) == (0, {"n": {"value": reading}})
    assert [*found.items()][:6] == [*json.loads(archive).items()][:6]
    status, (kept,), said = decode(line({"m": 1}), "--profile", str(tmp_path / "p.yaml"))
    assert (status, kept["fields"]) == (1, {"m": 1}) and "has no element called m" in said
    status, (kept,), said = decode(
        line({"n": 7.0}, templateId=0), "--profile", str(tmp_path / "p.yaml")
    )
    assert (status, kept["fields"]) == (1, {"n": 7.0}) and "the rows of `every`" in said


@pytest.mark.slow
def test_a_replayed_archive_has_today_s_readings_and_the_same_points_each_time(
    start, serve, tmp_path
):
    server, archives = serve(), [tmp_path / name for name in ("a.json", "b.ipfix", "c.ipfix")]
    database = {"url": f"{server.url}/write", "format": "influx"}
    timed = {
        "url": archives[1].as_uri(),
        "add_fields": ["collectionTimeMilliseconds", "originalExporterIPv6Address"],
    }
    daemon = start(database, archives[0].as_uri(), timed, archives[2].as_uri(), **site())
    for n in (1, 2):
        daemon.send(TEMPLATE, heat(1, 42, 42), heat(2, 43), meter=n)
    daemon.wait_received(6)
    daemon.wait_delivered()
    daemon.stop()
    daemon.config |= site(scale=0.01, name="heat") | {"outputs": daemon.config["outputs"][:1]}
    daemon.write_config()
    right = server.taken.replace(b"energy=4.", b"heat=0.4").splitlines()

    def replayed(octets):
        server.requests.clear()
        (tmp_path / "file").write_bytes(octets)
        result = cli("replay", tmp_path / "file", "--config", daemon.path)
        assert result.returncode == 0 and "6 records delivered" in result.stderr
        return server.taken.splitlines()

    assert replayed(gzip.compress(archives[0].read_bytes())) == right
    for path, digits in zip(archives[1:], (6, 19), strict=True):
        points = replayed(path.read_bytes())
        assert points == replayed(lzma.compress(path.read_bytes())) and len(set(points)) == 6
        assert [each[:-digits] for each in points] == [each[:-digits] for each in right]


def test_a_capture_has_the_same_ids_in_each_replay_and_in_decode(start, tmp_path):
    daemon = start("stdout:", wait=False)
    (tmp_path / "in").write_bytes(
        pcap([ip_packet("::1", 4739, m) for m in (template(), data(1), data(2))])
    )
    results = [cli(each, tmp_path / "in", "--config", daemon.path) for each in ("replay", "decode")]
    assert results[0].stdout == results[1].stdout != ""


def test_a_record_with_a_time_of_its_own_makes_the_same_point_at_any_gateway():
    rules = [
        Rule(
            Prefix.parse("10.0.0.1"),
            profile=Profile("p", {(9, 1): Element(9, 1, "n", "unsigned8")}),
        )
    ]
    announcement = template([(0, 322, 4), (9, 1, 1)])
    first, second = (data(n, struct.pack("!IB", 1_799_999_000, n)) for n in (1, 2))
    one = Core(rules).send(announcement, first, second).encode("influx")
    other = Core(rules).send(announcement, second, after=5000).encode("influx")
    assert one[1:] == other and len({each.split()[-1] for each in one}) == 2
