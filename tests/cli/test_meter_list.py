import pytest

from mediator.cli.meter_list import meter_file
from mediator.cli.meters import _print_rows
from tests.support.messages import TELOSB, telosb
from tests.support.tools import cli


def test_without_a_configuration_the_rows_say_what_holds_today():
    heard = {"lastHeard": "x", "profile": None}
    rows = [
        heard | {"key": "[fd00::1]:9#11", "meter": "=1+1", "tags": {"name": "Mar-12"}},
        heard | {"key": "fd00::2#1/2/3", "meter": "lab", "profile": "dtpdia"},
        heard | {"key": "fd00::2#1/2/4", "meter": "lab"},
        {"key": "fd00::3", "lastHeard": None},
    ]
    assert meter_file(rows, None).decode().splitlines() == [
        "match,port,source,name,since,until,profile,tags.name",
        'fd00::1,9,"=""11""","=""=1+1""",,,,"=""Mar-12"""',
        'fd00::2,,"=""1/2/3""",lab fd00::2#1/2/3,,,,',
        'fd00::2,,"=""1/2/4""",lab fd00::2#1/2/4,,,,',
    ]


def test_the_table_shows_alarms_and_tags_if_there_are_any(capsys):
    row = dict.fromkeys(("observationDomainId", "dialect", "lastHeard", "radio"))
    row |= {"meter": "a", "address": "::1", "state": "retired", "templates": {}, "held": 0}
    _print_rows([row])
    assert "TAGS" not in capsys.readouterr().out
    _print_rows([row | {"alarms": ["leak", "frost"], "tags": {"building": "A"}}, row])
    header, first, second = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[-2:] == ["ALARMS", "TAGS"] and second[-2:] == ["-", "-"]
    assert first[-2:] == ["leak,frost", "building=A"] and "retired" in first


@pytest.mark.slow
def test_the_list_of_those_heard_loads_unchanged_and_a_bad_one_changes_nothing(start):
    swap = {"name": "Küche; 1", "tags": {"Tenant": "0471"}, "quiet_after": "1h", "clock": "ignore"}
    meters = [
        {"match": "127.0.1.0/24", "profile": "contiki-telosb", "tags": {"site": "north"}},
        swap | {"match": "127.0.1.1", "until": "2020-11-03 10:00"},
        swap | {"match": "127.0.1.2", "observation_domain": 7},
    ]
    daemon = start("stdout:", meters=meters, timezone="Europe/Berlin")
    for meter in (1, 2, 3):
        daemon.send(TELOSB, telosb(1, 23.5), meter=meter)
    daemon.wait_received(6)

    def listed():
        return cli("meters", "--csv", "--config", daemon.path, text=False).stdout

    def names():
        return [row["meter"] for row in daemon.ask("meters")]

    first, named, path = listed(), names(), daemon.folder / "meters.csv"
    assert first.count(b"2020-11-03 10:00:00+01:00") == 2 and first.count(b"north") == 3
    path.write_bytes(first)
    daemon.config |= {"meters": [], "meter_files": ["meters.csv"]}
    daemon.reload()
    assert (listed(), names(), daemon.problems()) == (first, named, "")
    path.write_text("match,name,since\n127.0.1.2,other,03/04/2020\n")
    daemon.reload()
    assert names() == named and "row 2, column C (since)" in daemon.log_text()
