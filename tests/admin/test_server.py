import json
import os
import re
import shutil
import signal
import socket
import urllib.error
import urllib.request

import pytest
import yaml
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.http import OPENER
from tests.support.lorawan import SHED, chirpstack
from tests.support.messages import IRIS_FIELDS, data, in_dialect, template
from tests.support.posting import Sender, start_http
from tests.support.tools import ROOT, free_port, is_listening, output_of, wait_for

HOSTILE = '<img src=x onerror="document.title=1">'


@pytest.fixture
def site(start, collector, tcp):
    """Five meters: one quiet, one waiting for its template, and one that sends markup."""
    port = free_port()
    meters = [
        {"match": "127.0.1.1", "name": "cellar", "profile": "tinyos-iris"},
        {"match": "127.0.1.2", "name": "shed", "quiet_after": "1ms"},
        {"match": "127.0.1.4", "name": HOSTILE},
    ]
    daemon = start(
        collector, tcp(listening=False), meters=meters, admin={"url": f"http://127.0.0.1:{port}"}
    )
    daemon.send(in_dialect("tinyos", IRIS_FIELDS[:1], b"")[0])
    for sequence, raw in ((1, 490), (2, 495), (4, 501)):
        daemon.send(in_dialect("tinyos", (), raw.to_bytes(2), sequence)[1])
    daemon.send(template(), data(1), meter=2)
    daemon.send(data(1), b"x", meter=3)
    daemon.send(template([(0, 82, len(HOSTILE))]), data(1, HOSTILE.encode()), meter=4)
    daemon.send(template(), meter=5)
    daemon.wait_received(11)
    daemon.url = f"http://127.0.0.1:{port}"
    return daemon


def get(site, path, method="GET"):
    try:
        with OPENER.open(urllib.request.Request(site.url + path, method=method)) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def names(site, query):
    return [meter["meter"] for meter in json.loads(get(site, f"/api/meters?{query}")[1])["meters"]]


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
    assert [
        get(site, f"/api/meters?{q}")[0] for q in ("limit=-1", "limit=1001", "sort=x", "order=up")
    ] == [400] * 4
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


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server" + " no-sandbox" * (
        os.geteuid() == 0
    )
    for flag in (
        *flags.split(),
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"user-data-dir={tmp_path}/browser",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.needs("chromium", "chromedriver")
def test_the_page_shows_trouble_first_and_keeps_text_as_text(site, browser):
    def rows(table="meters"):
        return browser.execute_script(
            f"return [...document.querySelectorAll('#{table} tr')].map(r => r.innerText)"
        )

    browser.get(site.url)
    first, second, *_ = wait_for(rows)
    assert (
        "waiting for template" in first
        and "quiet" in second
        and "Connection refused" in rows("outputs")[0]
    )
    assert "".join(rows()).count(HOSTILE) == 2
    assert (browser.find_elements(By.TAG_NAME, "img"), browser.title) == ([], "tinyipfix-mediator")
    browser.find_element(By.CSS_SELECTOR, "[data-sort=loss]").click()
    wait_for(lambda: "cellar" in rows()[0])
    browser.find_element(By.ID, "search").send_keys("cell")
    (row,) = wait_for(lambda: len(rows()) == 1 and rows())
    assert "24.11 °C" in row and "20.0 %" in row and browser.find_elements(By.TAG_NAME, "polyline")
    assert browser.get_log("browser") == []
    site.stop()
    wait_for(lambda: browser.find_element(By.ID, "health").text == "unreachable")


@pytest.mark.slow
@pytest.mark.needs("chromium", "chromedriver")
@pytest.mark.parametrize("width", [390, 1280])
def test_a_reading_shows_without_scrolling_and_each_meter_has_a_page(site, browser, width):
    def text(selector):
        return browser.execute_script(
            f"return [...document.querySelectorAll('{selector}')].map(e => e.textContent)"
        )

    def fits():
        return browser.execute_script("return document.documentElement.scrollWidth") <= width

    size = {"width": width, "height": 844, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    site.config["meters"].append({"match": "fd00:6c6f::212:4b00:1234:5678", "name": "attic"})
    site.reload()
    site.send(b"\x08\xff\0\0")
    browser.get(site.url)
    wait_for(lambda: "never heard" in text("#meters .badge"))
    assert fits()
    browser.find_element(By.ID, "search").send_keys("cell")
    wait_for(lambda: len(text("#meters tr")) == 1)
    box = browser.execute_script(
        "return document.querySelector('.reading').getBoundingClientRect()"
    )
    assert 0 < box["left"] < box["right"] <= width and box["bottom"] < 844
    browser.execute_script("document.querySelector('#meters a').click()")
    wait_for(lambda: text("#meter strong") == ["24.11 °C"] and text("#meter p small"))
    values = list(map(float, text(".plot .value")))
    assert values[0] < 23.5 < 24.11 <= values[-1] and re.fullmatch(
        r"[\d:]{8}", text(".plot .time")[0]
    )
    (page,) = text("#meter")
    for words in ("Lost1", "temperature4037673130/160[2]unsigned16", "only 4 octets arrived"):
        assert words in page
    assert fits()
    browser.execute_script("location.hash = '#meter=127.0.1.4'")
    wait_for(lambda: text("#meter strong") == [HOSTILE])
    assert browser.find_elements(By.TAG_NAME, "img") == [] and browser.get_log("browser") == []
    assert get(site, "/api/meter?key=nobody")[0] == 404


def test_a_listener_on_any_port_shows_the_one_that_it_got(start, collector):
    (listener,) = start(collector, listener={"url": "udp://127.0.0.1:0"}).status()["listeners"]
    assert listener["url"] == f"udp://127.0.0.1:{listener['port']}" and listener["port"]


@pytest.mark.slow
@pytest.mark.needs("chromium", "chromedriver")
def test_the_page_shows_tags_alarms_and_retired_devices_as_text(start, collector, browser):
    def shows(*words):
        text = browser.execute_script("return document.body.innerText")
        return all(each in text for each in words)

    url = f"http://127.0.0.1:{free_port()}"
    meters = [
        {"match": "127.0.1.1", "name": "flat", "profile": "heat", "until": "2020-01-01"},
        {"match": "127.0.1.2", "name": "flat", "profile": "heat", "tags": {"tenant": "<b>Li</b>"}},
    ]
    daemon = start(collector, profiles={"heat": HEAT}, meters=meters, admin={"url": url})
    for meter in (1, 2):
        daemon.send(HEAT_TEMPLATE, heat(1, 5, flow=95), meter=meter)
    browser.get(url)
    wait_for(lambda: shows("tenant=<b>Li</b>", "alarm: overheat", "retired from flat"))
    browser.get(f"{url}/#meter=127.0.1.2")
    wait_for(lambda: shows("Tags", "<b>Li</b>", "alarm: overheat"))


@pytest.mark.slow
@pytest.mark.needs("chromium", "chromedriver")
def test_a_lorawan_meters_page_shows_its_signal_strength(start, collector, browser):
    url = f"http://127.0.0.1:{free_port()}"
    daemon = start_http(start, collector, listener={"protocol": "chirpstack"}, admin={"url": url})
    daemon.url = url
    assert Sender(daemon.port).post(chirpstack(1, {"temperature": 23.1})).status == 204
    row = json.loads(get(daemon, f"/api/meter?key={SHED}")[1])
    assert row["signal"] == {"rssi": -97, "snr": 6.5}
    browser.get(url)
    wait_for(lambda: browser.find_elements(By.LINK_TEXT, "shed"))
    browser.execute_script("document.querySelector('#meters a').click()")
    wait_for(lambda: "-97 dBm" in browser.find_element(By.ID, "meter").text)
    assert "6.5 dB" in browser.find_element(By.ID, "meter").text
