import csv
import io
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from mediator.model.directory import Directory
from mediator.outputs.context import Context
from mediator.outputs.formats.csv import CsvEncoder, cell
from tests.support.collectors import TcpCollector
from tests.support.http import WebServer
from tests.support.messages import CELLAR, TELOSB, telosb
from tests.support.tools import wait_for

GERMAN = {"format": "csv", "separator": ";", "decimal": ",", "bom": True, "local_time": True}
PLAIN = "time,meter,address,reading,value,unit,id\n"
HEADER = "time;meter;address;reading;value;unit;id;utc_offset"


def encoder(**keys):
    return CsvEncoder(CsvEncoder.Keys(**keys), Context(Directory()))


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("text", ["=1", "a|=1", "a;=1", "a,=1", 'a"\t=1', "a\n=1"])
def test_text_is_one_cell_and_no_formula_with_any_separator(separator, text):
    line = separator.join(["x", cell(text, separator), "y"])
    (row,) = csv.reader(io.StringIO(line), delimiter=separator)
    assert len(row) == 3
    for guess in (separator, ",", ";"):
        assert not any(each[:1] == "=" for each in next(csv.reader([line], delimiter=guess)))


@pytest.mark.parametrize(
    ("utc", "zone", "cells"),
    [
        ("2026-10-25 00:30Z", "Europe/Berlin", ("2026-10-25 02:30:00", ",2")),
        ("2026-10-25 01:30Z", "Europe/Berlin", ("2026-10-25 02:30:00", ",1")),
        ("2026-12-01 12:00Z", "America/St_Johns", ("2026-12-01 08:30:00", ',"-3,5"')),
    ],
)
def test_the_offset_tells_apart_the_hour_that_comes_twice(utc, zone, cells):
    time = int(datetime.fromisoformat(utc).timestamp()) * 10**9
    assert encoder(local_time=True, decimal=",")._local(time, ZoneInfo(zone)) == cells


def test_a_file_is_continued_only_in_its_own_form():
    file = io.BytesIO(f"{PLAIN}t,m,a,r,23.5,Cel,1\n".encode())
    assert encoder().can_continue(file)
    for keys in ({"decimal": ","}, {"bom": True}, {"separator": "tab"}, {"local_time": True}):
        assert not encoder(**keys).can_continue(file)
        assert CsvEncoder.whole_length(io.BytesIO(encoder(**keys).header))


@pytest.mark.slow
def test_each_transport_gets_the_new_header_when_a_reload_adds_a_tag(start, tmp_path):
    path, web, tcp = tmp_path / "archive" / "r.csv", WebServer(), TcpCollector()
    path.parent.mkdir()
    path.write_text(PLAIN)
    outputs = (GERMAN | {"url": url} for url in (f"file://{path}", web.url, tcp.url, "stdout:"))
    try:
        daemon = start(*outputs, meters=[CELLAR], timezone="Asia/Kolkata")
        daemon.send(TELOSB, telosb(1, 23.5))
        wait_for(lambda: web.requests and tcp.octets and len(list(path.parent.iterdir())) == 2)
        daemon.wait_delivered()
        daemon.config["meters"] = [CELLAR | {"tags": {"unit": "=a;b", "building": "A"}}]
        daemon.reload()
        daemon.send(telosb(2, 24.5))
        wait_for(lambda: len(web.requests) == 2 and b"24,5" in tcp.octets)
        daemon.wait_delivered()
        assert not daemon.problems()
        daemon.stop()
    finally:
        web.stop()
        tcp.stop()
    old, *files = (each.read_bytes() for each in sorted(path.parent.iterdir()))
    assert old == PLAIN.encode() and not daemon.log("damaged")
    assert files == [each.body for each in web.requests] == list(map(b"".join, tcp.streams))
    assert (daemon.folder / "stdout").read_bytes() == files[0] + files[1][3:]
    (header, first, _), (longer, second, _) = (each.decode().splitlines() for each in files)
    assert (header, longer) == (f"\ufeff{HEADER}", f"\ufeff{HEADER};building;tags.unit")
    assert ";cellar;127.0.1.1;temperature;23,5;Cel;" in first and first.endswith(";5,5")
    assert ";24,5;" in second and second.endswith(';5,5;A;"\'=a;b"')
    daemon.start().send(telosb(3, 25.5))
    daemon.wait_received(1)
    daemon.stop()
    assert path.read_bytes().startswith(files[1]) and path.read_text().count("\ufeff") == 1
    assert ";25,5;" in path.read_text()
