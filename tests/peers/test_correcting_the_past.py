"""A week with a wrong scale is corrected in a real InfluxDB and a real PostgreSQL."""

import time

import pytest

from tests.support.databases import InfluxDb
from tests.support.history import DAY, fill, heat, site, steady
from tests.support.tools import cli, wait_for

METERS, ROUNDS = 10, 7 * 288


@pytest.mark.slow
@pytest.mark.needs("influxd")
def test_each_reading_is_there_once_with_the_right_value_despite_a_kill(start, postgres, tmp_path):
    with InfluxDb(tmp_path).running() as influx:
        influx.create()
        outputs = {"url": f"{influx.url}/write?db=meters", "format": "influx"}, postgres.output
        daemon = start(
            *(each | {"start": "8d"} for each in outputs), wait=False, **site(METERS, total="used")
        )
        fill(
            daemon, steady(int(time.time()) * 1000 - 7 * DAY, 300_000, ROUNDS, METERS), 6000
        ).start()
        for n in range(1, METERS + 1):
            daemon.send(heat(ROUNDS + 1, (1000 + ROUNDS) * n), meter=n)

        def read_back(reading):
            daemon.wait_delivered()
            wait_for(lambda: not any(each["resends"] for each in daemon.status()["outputs"]))
            (series,) = influx.query(f"SELECT meter, {reading} FROM readings")["series"]
            rows = postgres.rows("meter, value", rest=f"WHERE reading = '{reading}'")
            return sorted((*row[1:],) for row in series["values"]), sorted(
                (*row.values(),) for row in rows
            )

        def true(divisor):
            turns = range(1000, 1001 + ROUNDS)
            return sorted(
                (f"flat-{n}", k * n / divisor) for n in range(1, METERS + 1) for k in turns
            )

        daemon.wait_received(METERS)
        assert read_back("energy") == (true(10), true(10))
        daemon.config |= site(METERS, total="used", scale=0.01)
        daemon.write_config()
        for name in ("out0", "out1"):
            assert cli("resend", "-c", daemon.path, "--output", name, "--no-wait").returncode == 0
        assert daemon.output(1)["resends"]
        daemon.kill()
        daemon.start()
        assert read_back("energy") == read_back("used") == (true(100), true(100))
