"""When a meter is called quiet, if the operator has not said."""

import pytest

from mediator.core.meter import Meter
from mediator.status.meter_table import MeterTable
from mediator.store import rows
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.database import Database
from mediator.store.errors import DamageError
from mediator.store.work import Work
from mediator.system import clock
from tests.support.core import Core
from tests.support.messages import data, dtpdia, template
from tests.support.tools import cli

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
EVEN = [5 * MINUTE] * 100
BURST = [HOUR - 19_000, *[1000] * 19]
OFFICE_DAY = [10 * MINUTE] * 60
OFFICE_WEEK = [*[*OFFICE_DAY, 14 * HOUR] * 4, *OFFICE_DAY, 62 * HOUR]


def after(gaps, core=None):
    core = core or Core().send(template(), data(0))
    for gap in gaps:
        core.send(data(core.meter().counter.value + 1), after=gap)
    return core


def restarted(core):
    (row,) = rows.checked(
        rows.with_checksums([rows.meter_row(core.meter().state)], "meters"), "meters"
    )
    again, meter = Core(), Meter(rows.meter_state(row))
    again.now, again.fleet.meters[meter.identity] = core.now, meter
    return again


def assert_quiet_after(core, silence):
    (meter,) = core.fleet.meters.values()
    is_quiet = MeterTable(core.fleet).states.is_quiet
    found = [is_quiet(meter, core.now + silence * share) for share in (0.95, 1.05)]
    assert found == [False, True], meter.heard.quiet_after()


@pytest.mark.parametrize(
    ("gaps", "silence"),
    [
        pytest.param([], HOUR, id="unknown"),
        pytest.param([1000] * 5, MINUTE, id="fast"),
        pytest.param(EVEN, 15 * MINUTE, id="even"),
        pytest.param([DAY] * 40, 3 * DAY, id="daily"),
        pytest.param([*EVEN, 10 * MINUTE] * 3, 15 * MINUTE, id="a few are lost"),
        pytest.param([*EVEN, 3 * DAY], 15 * MINUTE, id="just back from an outage"),
        pytest.param([*EVEN, DAY, *EVEN, 3 * HOUR, *EVEN], 15 * MINUTE, id="unlike outages"),
        pytest.param([7 * DAY, *EVEN], 15 * MINUTE, id="tried a week before it was installed"),
        pytest.param([*EVEN * 7, HOUR] * 3, 15 * MINUTE, id="outages far apart"),
        pytest.param(BURST * 2, 90 * MINUTE, id="bursts"),
        pytest.param(BURST * 200, 90 * MINUTE, id="bursts for long"),
        pytest.param([*BURST * 3, 9 * DAY, *BURST[1:]], 90 * MINUTE, id="bursts and an outage"),
        pytest.param([*OFFICE_DAY, 14 * HOUR] * 2, 21 * HOUR, id="nights"),
        pytest.param(OFFICE_WEEK * 2 + OFFICE_WEEK[:-1], 93 * HOUR, id="weekends"),
        pytest.param(BURST * 3 + EVEN * 10, 14.4 * MINUTE, id="bursts no more"),
    ],
)
def test_the_quiet_time_follows_the_longest_usual_gap(gaps, silence):
    core = after(gaps)
    assert_quiet_after(core, silence)
    assert_quiet_after(restarted(core), silence)


@pytest.mark.parametrize(("gaps", "silence"), [(EVEN, 15 * MINUTE), (BURST * 3, 90 * MINUTE)])
def test_the_time_for_which_the_daemon_was_stopped_is_no_gap(gaps, silence):
    core = after(gaps)
    for _ in range(3):
        core = after([4 * DAY, *gaps[1:5]], restarted(core))
    assert_quiet_after(core, silence)


def test_an_instrument_has_a_rhythm_too():
    core = Core(protocol="dtpdia")
    for gap in BURST * 3:
        core.send(dtpdia(0, bytes(4)), after=gap)
    assert_quiet_after(core, 90 * MINUTE)


def test_the_checksum_covers_the_rhythm():
    (row,) = rows.with_checksums([rows.meter_row(after(BURST * 2).meter().state)], "meters")
    with pytest.raises(DamageError):
        list(rows.checked([(*row[:-1], None)], "meters"))


def test_a_row_from_the_spool_of_version_4_is_read():
    state = after([]).meter().state
    assert rows.meter_state(rows.meter_row(state)[:18]) == state


@pytest.mark.slow
def test_the_daemon_knows_a_stored_meters_bursts(start, collector):
    daemon = start(collector, wait=False)
    core = Core()
    core.now = clock.wall() - 3 * HOUR - 50 * MINUTE
    state = after(BURST * 3, core.send(template(), data(0))).meter().state
    daemon.state_dir.mkdir()
    database = Database(daemon.state_dir / FILE_NAME)
    database.load()
    database.commit(Work(meters={state.identity: state}))
    database.close()
    daemon.start().stop()
    assert read_contents(daemon.state_dir / FILE_NAME).meters[0].rhythm == state.rhythm
    listed = cli("meters", "--config", daemon.path, "--json").stdout
    assert '"ok"' in listed
