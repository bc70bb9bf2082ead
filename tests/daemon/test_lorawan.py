"""The daemon behind a network server's webhook, or its broker."""

import json
import re
import subprocess
import time

import pytest
import yaml

from tests.support.lorawan import (
    ENCRYPTED,
    KEY,
    METERS,
    OTHER_EVENTS,
    TOPICS,
    UPLINKS,
    chirpstack,
    stamp,
)
from tests.support.messages import COUNTED, data, template
from tests.support.mosquitto import Broker
from tests.support.posting import TOKENS, Sender, head, start_http, write_tokens
from tests.support.tools import ROOT, free_port, wait_for

API_KEY = "NNSXS.5LQ7ZK2MXW3RBV6T4YH8D1GJ0PFC9ASE"
AN_HOUR_AGO = int(time.time() - 3600) * 1000


def lines(path):
    """After a kill an output may write a record again, which then has the same `id`."""
    found = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
    return list({each["id"]: each for each in found}.values())


def numbered(server, number):
    return UPLINKS[server](number, {"n": number}, AN_HOUR_AGO + 1000 * number)


@pytest.mark.parametrize(
    "server", ["things-stack", pytest.param("chirpstack", marks=pytest.mark.slow)]
)
def test_a_webhook_gives_each_reading_once_across_a_kill_and_logs_no_secret(
    start, tmp_path, server
):
    path, token = tmp_path / "readings.json", TOKENS["barn"]
    listener = {"protocol": server, "tokens_file": write_tokens(tmp_path / "tokens")}
    daemon = start_http(start, path.as_uri(), listener=listener, log={"level": "debug"})

    def post(body, token=token):
        lead = head(len(body), token, f"X-Downlink-Apikey: {API_KEY}")
        return Sender(daemon.port).ask(lead.replace(b"/", b"/up?event=up", 1) + body)

    events = [*OTHER_EVENTS[server].values(), *(numbered(server, n) for n in (1, 2, 4))]
    assert {post(each).status for each in events} == {204}
    assert daemon.problems() == ""
    daemon.kill()
    daemon.start()
    assert {post(numbered(server, n)).status for n in (1, 2, 4, 5)} == {204}
    wait_for(lambda: any(each["readings"]["n"]["value"] == 5 for each in lines(path)))
    assert [each["readings"]["n"]["value"] for each in lines(path)] == [1, 2, 4, 5]
    (row,) = daemon.ask("meters")
    assert (row["key"], row["signal"]) == (METERS[server], {"rssi": -97, "snr": 6.5})

    sealed = [
        UPLINKS[server](n, date=AN_HOUR_AGO + 1000 * n, **ENCRYPTED[server]) for n in (6, 7, 8)
    ]
    answers = [*map(post, sealed), post(sealed[0][:-2]), post(sealed[0], "x" * 24)]
    answers.append(post(bytes.fromhex("0a060a046261726e1a021807")))
    assert [each.status for each in answers] == [204, 204, 204, 400, 401, 400]
    assert "to JSON" in answers[-1].text
    answers.append(Sender(daemon.port).ask(head(0, token, f"X-Downlink-Apikey\0: {API_KEY}")))
    assert "still encrypted" in daemon.problems()
    said = f"{answers} {daemon.status()} {daemon.ask('meters')}"
    daemon.stop()
    assert daemon.log("uplinks give no readings") and daemon.log("message dropped")
    assert not [each for each in (API_KEY, KEY, token) if each in said + daemon.log_text()]


@pytest.mark.slow
def test_tinyipfix_waits_for_its_template_across_a_kill_and_has_its_uplinks_time(start, tmp_path):
    path, listener = tmp_path / "readings.json", {"protocol": "chirpstack", "payload": "tinyipfix"}
    meters = [{"match": "eui:*", "profile": "p"}]
    daemon = start_http(
        start, path.as_uri(), listener=listener, profiles=COUNTED["profiles"], meters=meters
    )
    date = int(time.time() - 600) * 1000
    uplinks = [
        chirpstack(n, date=date + n, payload=each)
        for n, each in enumerate((data(1), template(), data(2)))
    ]
    assert Sender(daemon.port).post(uplinks[0]).status == 204
    daemon.kill()
    daemon.start()
    assert [Sender(daemon.port).post(each).status for each in uplinks] == [204] * 3
    wait_for(lambda: len(lines(path)) >= 2)
    assert [(e["meter"], e["readings"]["n"]["value"]) for e in lines(path)] == [
        ("shed", 1),
        ("shed", 2),
    ]
    assert [e["time"] for e in lines(path)] == [stamp(date) + "Z", stamp(date + 2) + "Z"]
    assert "stalled" not in daemon.problems()


@pytest.mark.slow
@pytest.mark.needs("mosquitto", "mosquitto_pub")
def test_both_servers_come_through_mosquitto_once_while_the_daemon_is_killed(start, tmp_path):
    broker, path, port = Broker(tmp_path), tmp_path / "readings.json", free_port()
    listeners = [{"url": broker.url, "protocol": server} for server in UPLINKS]
    listeners.append({"url": f"http://127.0.0.1:{port}", "protocol": "chirpstack"})

    def publish(numbers):
        for server, topic in TOPICS.items():
            (events := tmp_path / "events").write_bytes(
                b"".join(numbered(server, n) + b"\n" for n in numbers)
            )
            command = f"mosquitto_pub -h 127.0.0.1 -p {broker.port} -q 1 -l -t {topic}"
            with events.open() as stdin:
                subprocess.run(command.split(), stdin=stdin, check=True, timeout=60)

    def numbers(name):
        return [e["readings"]["n"]["value"] for e in lines(path) if e["meter"] == name]

    with broker.running():
        daemon = start(path.as_uri(), listeners=listeners)
        wait_for(lambda: len(daemon.log("subscribed")) == 2)
        for first in (0, 400):
            publish(range(first, first + 200))
            daemon.kill()
            publish(range(first + 200, first + 400))
            daemon.start().wait_received(1)
            daemon.kill()  # It is in the middle of the broker's backlog.
            daemon.start()
        assert {Sender(port).post(numbered("chirpstack", n)).status for n in (0, 799)} == {204}
        publish(range(801))
        wait_for(lambda: 800 in numbers("shed") and 800 in numbers("barn"), 120)
        assert sorted(numbers("shed")) == numbers("barn") == list(range(801))
        assert [row["radio"]["lost"] for row in daemon.ask("meters")] == [0, 0]
        assert daemon.status()["messages"]["dropped"] == {}
        daemon.stop()


@pytest.mark.slow
@pytest.mark.needs("mosquitto", "mosquitto_pub", "curl")
def test_the_manuals_recipes_end_at_a_named_reading(start, tmp_path):
    broker, path, port = Broker(tmp_path), tmp_path / "readings.json", free_port()
    page = (ROOT / "docs" / "lorawan.md").read_text().replace(":8080", f":{port}")
    page = page.replace("mqtt://127.0.0.1", broker.url)
    page = page.replace("mosquitto_pub", f"mosquitto_pub -h 127.0.0.1 -p {broker.port}")
    page = page.replace("curl ", "curl --noproxy '*' ")
    tokens = write_tokens(tmp_path / "tokens", {"server": TOKENS["barn"]})
    blocks = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[:2]
    by_mqtt, by_webhook = (yaml.safe_load(each)["listeners"][0] for each in blocks)
    with broker.running():
        daemon = start(path.as_uri(), listeners=[by_mqtt, by_webhook | {"tokens_file": tokens}])
        wait_for(lambda: daemon.log("subscribed"))
        for script in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
            subprocess.run(["sh", "-c", script], cwd=tmp_path, check=True, timeout=60)
        wait_for(lambda: len(lines(path)) == 2)
    found = {each["meter"]: each["readings"]["temperature"]["value"] for each in lines(path)}
    assert found == {"shed": 23.1, "barn": 23.1}
