import json
import re
import signal
import socket

import pytest
import yaml

from tests.support.admin import get, names, with_admin
from tests.support.messages import IRIS_FIELDS, data, in_dialect, template
from tests.support.tools import ROOT, free_port, is_listening, output_of, wait_for

HOSTILE = '<img src=x onerror="document.title=1">'


@pytest.fixture
def site(start, collector, tcp):
    """Five meters: one quiet, one waiting for its template, and one that sends markup."""
    meters = [
        {"match": "127.0.1.1", "name": "cellar", "profile": "tinyos-iris"},
        {"match": "127.0.1.2", "name": "shed", "quiet_after": "1ms"},
        {"match": "127.0.1.4", "name": HOSTILE},
    ]
    daemon = with_admin(start, collector, tcp(listening=False), meters=meters)
    daemon.send(in_dialect("tinyos", IRIS_FIELDS[:1], b"")[0])
    for sequence, raw in ((1, 490), (2, 495), (4, 501)):
        daemon.send(in_dialect("tinyos", (), raw.to_bytes(2), sequence)[1])
    daemon.send(template(), data(1), meter=2)
    daemon.send(data(1), b"x", meter=3)
    daemon.send(template([(0, 82, len(HOSTILE))]), data(1, HOSTILE.encode()), meter=4)
    daemon.send(template(), meter=5)
    daemon.wait_received(11)
    return daemon


def test_a_collector_outage_degrades_and_no_listener_fails(site):
    status, text = get(site, "/healthz")
    remedy = "nothing listens there, so check the port and that the peer runs"
    assert (status, json.loads(text)) == (
        200,
        {"status": "degraded", "problems": [f"output out1 is down: Connection refused; {remedy}"]},
    )
    site.config["listeners"] = [{"url": f"serial://{site.folder}/unplugged"}]
    site.reload()
    assert get(site, "/healthz")[0] == 503


def test_meters_are_paged_searched_and_sorted_with_trouble_first(site):
    assert names(site, "limit=2") == ["127.0.1.3", "shed"]
    assert names(site, "sort=address&order=desc&offset=1&limit=2") == [HOSTILE, "127.0.1.3"]
    assert names(site, "q=waiting+for+template") == ["127.0.1.3"]
    assert names(site, "q=TINYOS") == names(site, "sort=loss&order=desc&limit=1") == ["cellar"]
    (cellar,) = json.loads(get(site, "/api/meters?q=cellar")[1])["meters"]
    (reading,) = cellar["readings"]
    assert (reading["value"], reading["unit"], len(reading["points"]), cellar["radio"]["lost"]) == (
        24.11,
        "Cel",
        3,
        1,
    )


def test_wrong_requests_are_refused_and_nothing_can_be_changed(site):
    for query in ("limit=-1", "limit=1001", "sort=x", "order=up", "state=x", "tag=x"):
        assert get(site, f"/api/meters?{query}")[0] == 400
    assert get(site, "/api/meters.csv?decimal=x")[0] == 400
    assert get(site, "/api/meter?key=nobody")[0] == get(site, "/api/series?place=x")[0] == 404
    assert [get(site, "/api/meters", method)[0] for method in ("POST", "DELETE")] == [405, 405]
    with socket.create_connection(("127.0.0.1", int(site.url.rpartition(":")[2]))) as client:
        client.sendall(b"\x16\3\1 no HTTP\r\n\r\n")
        assert b"400" in client.recv(99)


def test_a_reload_can_move_the_server_or_switch_it_off(site):
    old, new = int(site.url.rpartition(":")[2]), free_port()
    site.config["admin"] = {"url": f"http://127.0.0.1:{new}"}
    site.reload()
    assert (is_listening(old), is_listening(new)) == (False, True)
    del site.config["admin"]
    site.reload()
    assert not is_listening(new)


def test_metrics_have_no_meter_labels_unless_asked_for(site):
    text = get(site, "/metrics")[1]
    for line in (
        "messages_received_total 11.0",
        'messages_dropped_total{reason="short_message"} 1.0',
        'output_up{output="out1"} 0.0',
        'output_backlog_records{output="out1"} 5.0',
        'meters{state="waiting"} 1.0',
    ):
        assert f"\ntinyipfix_{line}\n" in text
    assert (
        float(re.search(r'backlog_age_seconds{output="out1"} (\S+)', text)[1]) > 0
        and "cellar" not in text
    )
    site.config["admin"]["per_meter_metrics"] = True
    site.reload()
    assert (
        'tinyipfix_meter_lost_messages{key="127.0.1.1",meter="cellar"} 1.0'
        in get(site, "/metrics")[1]
    )


def test_the_kernels_own_drops_are_counted(start, collector):
    daemon = start(collector, listener={"receive_buffer": 4096})
    daemon.process.send_signal(signal.SIGSTOP)
    daemon.send(*[b"x" * 9] * 1000)
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.log("the kernel dropped datagrams"))
    drops = daemon.status()["listeners"][0]["kernelDrops"]
    assert drops > 0 and daemon.wait_received(1000 - drops)["received"] == 1000 - drops


@pytest.mark.needs("promtool")
def test_promtool_accepts_the_metrics_and_the_alert_rules_fire(site, tmp_path):
    site.config["admin"]["per_meter_metrics"] = True
    site.reload()
    text, rules = get(site, "/metrics")[1], ROOT / "config/alerts.yaml"
    output_of("promtool", "check", "metrics", input=text)
    assert "SUCCESS" in output_of("promtool", "check", "rules", rules)
    used, served = (set(re.findall(r"tinyipfix_\w+", each)) for each in (rules.read_text(), text))
    assert used - served == {"tinyipfix_site_up"}  # Only a head end has that.
    alert = {
        "exp_labels": {"output": "a", "severity": "warning"},
        "exp_annotations": {"summary": "a is more than 15 minutes behind"},
    }
    case = {
        "input_series": [
            {"series": 'tinyipfix_output_backlog_age_seconds{output="a"}', "values": "0+60x20"}
        ],
        "alert_rule_test": [
            {"eval_time": "20m", "alertname": "TinyIpfixBacklogOld", "exp_alerts": [alert]}
        ],
        "interval": "1m",
    }
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(rules)], "tests": [case]})
    )
    assert "SUCCESS" in output_of("promtool", "test", "rules", tmp_path / "test.yaml")


def test_a_listener_on_any_port_shows_the_one_that_it_got(start, collector):
    (listener,) = start(collector, listener={"url": "udp://127.0.0.1:0"}).status()["listeners"]
    assert listener["url"] == f"udp://127.0.0.1:{listener['port']}" and listener["port"]
