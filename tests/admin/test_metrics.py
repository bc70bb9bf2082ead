"""No two samples have the same labels, or Prometheus would keep only one of them."""

import pytest

from tests.support.http import fetch
from tests.support.messages import TELOSB, telosb
from tests.support.tools import free_port, output_of

pytestmark = [pytest.mark.slow, pytest.mark.needs("promtool")]


def samples(url):
    text = fetch(f"{url}/metrics")
    output_of("promtool", "check", "metrics", input=text)
    pairs = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    assert len(dict(pairs)) == len(pairs)
    return {name.removeprefix("tinyipfix_"): float(value) for name, value in pairs}


def test_listeners_that_share_a_url_each_have_their_samples(start, collector):
    admin = f"http://127.0.0.1:{free_port()}"
    shared, own = (f"udp://127.0.0.1:{free_port()}" for _ in range(2))
    any_port = "udp://127.0.0.1:0"
    places = [(shared, "absent0"), (shared, "lo"), (own, "lo"), *[(any_port, "absent0")] * 2]
    listeners = [{"url": url, "interface": interface} for url, interface in places]
    start(collector, listeners=listeners, admin={"url": admin})
    assert {name: up for name, up in samples(admin).items() if name.startswith("listener_up")} == {
        f'listener_up{{interface="absent0",listener="{shared}"}}': 0,
        f'listener_up{{interface="lo",listener="{shared}"}}': 1,
        f'listener_up{{listener="{own}"}}': 1,
        f'listener_up{{interface="absent0",listener="{any_port}"}}': 0,
        f'listener_up{{interface="absent0",listener="{any_port}",number="2"}}': 0,
    }


def test_a_meter_that_is_named_like_anothers_key_has_its_own_readings(start, collector):
    admin = {"url": f"http://127.0.0.1:{free_port()}", "reading_metrics": True}
    meters = [
        {"match": "127.0.1.0/24", "name": "street", "profile": "contiki-telosb"},
        {"match": "127.0.1.3", "name": "127.0.1.1"},
    ]
    daemon = start(collector, meters=meters, admin=admin | {"per_meter_metrics": True})
    for meter in (1, 2, 3):
        daemon.send(TELOSB, telosb(1, meter), meter=meter)
    daemon.wait_received(6)
    found = samples(admin["url"])
    for n in (1, 2, 3):
        assert found[f'reading{{meter="127.0.1.{n}",reading="temperature",unit="Cel"}}'] == n
