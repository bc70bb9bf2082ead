"""Against Mosquitto, and its own subscriber."""

import json
import signal
import socket
import time

import pytest

from tests.support.brokers import secure_broker
from tests.support.messages import IRIS, LARGE, data, in_dialect, large, template
from tests.support.mosquitto import Broker
from tests.support.tools import cli, wait_for

pytestmark = pytest.mark.needs("mosquitto", "mosquitto_sub", "mosquitto_passwd")


def test_a_subscriber_reads_the_iris_temperature_and_a_name_cannot_bend_the_topic(start, tmp_path):
    broker = Broker(tmp_path)
    with broker.running():
        broker.subscribe()
        senml = {"url": broker.url, "format": "senml+json", "topic": "senml/{domain}/{meter}"}
        meter = {
            "match": "127.0.1.1",
            "name": "$a/+#{domain}",
            "observation_domain": 17,
            "profile": "tinyos-iris",
        }
        start(broker.url, senml, meters=[meter]).send(*IRIS)
        messages = dict(broker.collect(lambda messages: len(messages) == 2))
    assert messages["tinyipfix/%24a%2F%2B%23{domain}"]["readings"]["temperature"] == {
        "value": 24.11,
        "unit": "Cel",
    }
    first = messages["senml/17/%24a%2F%2B%23{domain}"][0]
    assert (first["n"], first["v"], first["u"]) == ("temperature", 24.11, "Cel")


def test_the_cursor_waits_for_puback_and_a_restart_in_mid_stream_loses_nothing(start, tmp_path):
    broker = Broker(tmp_path)
    with broker.running() as process:
        broker.subscribe()
        daemon = start(broker.url)
        daemon.send(template())
        daemon.send_numbers(0, 500)
        daemon.wait_delivered()
        process.send_signal(signal.SIGSTOP)
        daemon.send_numbers(500, 3000)
        assert daemon.output()["backlogRecords"] == 2500
        process.terminate()
        process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.output()["state"] == "down")
    with broker.running():
        daemon.wait_delivered()
        messages = broker.collect(
            lambda messages: messages[-1][1]["fields"]["32473/1"] == f"{2999:08x}"
        )
    numbers = [int(line["fields"]["32473/1"], 16) for _, line in messages]
    assert list(dict.fromkeys(numbers)) == list(range(3000))
    assert len({line["id"] for _, line in messages}) == 3000


@pytest.mark.parametrize("source", ["password_file", "password_env"])
def test_tls_and_a_password_that_is_never_shown(start, tmp_path, source):
    broker, secure = secure_broker(tmp_path, "gateway", "s3cret-right")
    (tmp_path / "wrong").write_text("s3cret-wrong\n")
    (tmp_path / "right").write_text("s3cret-right\n")
    wrong, right = (
        str(tmp_path / name) if source == "password_file" else name for name in ("wrong", "right")
    )
    output = secure | {"username": "gateway"}
    with broker.running():
        broker.subscribe()
        daemon = start(
            output | {source: wrong}, environment={"wrong": "s3cret-wrong", "right": "s3cret-right"}
        )
        daemon.send(template(), data(1))
        assert "ot authorized" in wait_for(lambda: daemon.log("cannot connect"))[0]["cause"]
        daemon.config["outputs"][0][source] = right
        daemon.reload()
        assert broker.collect(len)[0][0] == "tinyipfix/127.0.1.1"
        assert "s3cret" not in daemon.log_text() + json.dumps(daemon.status())


@pytest.mark.slow
def test_a_record_that_is_too_large_is_skipped_and_the_rest_flow_in_order(start, tmp_path):
    broker = Broker(tmp_path, "max_packet_size 400\n")
    with broker.running():
        broker.subscribe()
        daemon = start({"url": broker.url, "reconnect": "1h"})
        daemon.send(template(), LARGE, data(1), large(2), large(3), *map(data, range(4, 30)))
        daemon.send(large(30), *map(data, range(31, 200)), large(200))
        wait_for(lambda: daemon.output()["skippedRecords"] == 4)
        daemon.wait_delivered()
        assert list(dict.fromkeys(broker.numbers(199))) == [1, *range(4, 30), *range(31, 200)]
        assert daemon.log("records skipped")[0]["meter"] == "127.0.1.1"
        assert "4 records were skipped by output out0: of 127.0.1.1" in daemon.problems()


@pytest.mark.slow
def test_a_broker_that_refuses_everything_makes_us_skip_nothing(start, tmp_path):
    broker = Broker(tmp_path, "max_packet_size 100\n")
    with broker.running():
        broker.subscribe()
        daemon = start({"url": broker.url, "reconnect_max": "100ms"})
        daemon.send(template(), LARGE, *map(data, range(1, 50)), large(50), data(51))
        wait_for(lambda: daemon.output()["failures"] > 15)
        assert (daemon.output()["skippedRecords"], daemon.output()["backlogRecords"]) == (0, 51)
        wait_for(lambda: "larger than the broker's limit" in daemon.problems())
    with (broker := Broker(tmp_path, port=broker.port)).running():
        assert broker.numbers(51) == [*range(1, 50), -1, 51]


@pytest.mark.slow
def test_each_output_brings_a_lasting_client_id_of_its_own(start, tmp_path):
    log = tmp_path / "broker.log"
    broker = Broker(tmp_path, f"allow_zero_length_clientid false\nlog_dest file {log}\n")
    with broker.running():
        daemon = start(broker.url, broker.url)
        for _ in range(2):
            wait_for(lambda: not daemon.problems())
            daemon.stop()
            daemon.start()
        wait_for(lambda: not daemon.problems())
    ids = [word for word in log.read_text().split() if word.startswith("tinyipfix")]
    assert (len(set(ids)), {len(each) for each in ids}) == (2, {23})


@pytest.mark.slow
def test_twin_client_ids_are_named_and_cost_no_record(start, tmp_path):
    broker = Broker(tmp_path)
    with broker.running():
        broker.subscribe()
        daemon = start(*({"url": broker.url, "client_id": "twin", "topic": t} for t in "ab"))
        assert "output out0 has this ID too" in cli("check", "--config", daemon.path).stderr
        daemon.send(template())
        daemon.send_numbers(0, 3000)
        daemon.wait_delivered()
        assert "another client with this ID" in daemon.log("connection ended")[0]["cause"]
        assert [output["skippedRecords"] for output in daemon.status()["outputs"]] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
def test_a_silent_broker_holds_up_neither_the_next_attempt_nor_a_stop(start, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://127.0.0.1:{silent.getsockname()[1]}"
        daemon = start({"url": url, "timeout": "1s"}, {"url": url, "timeout": "1h"})
        assert (
            "no answer within 1 s" in wait_for(lambda: daemon.log("cannot connect"), 20)[0]["cause"]
        )
        daemon.process.terminate()
        assert daemon.process.wait(30) == 0


@pytest.mark.slow
def test_an_idle_connection_is_kept_alive(start, tmp_path):
    broker = Broker(tmp_path)
    with broker.running():
        daemon = start({"url": broker.url, "timeout": "1s"})
        time.sleep(14)  # the broker waits for one and a half times five seconds
        assert (daemon.output()["sessions"], daemon.problems()) == (1, "")


@pytest.mark.slow
def test_an_earlier_skip_does_not_condemn_records_when_everything_is_refused(start, tmp_path):
    broker = Broker(tmp_path, "max_packet_size 400\n")
    with broker.running():
        daemon = start(broker.url)
        daemon.send(template(), LARGE, data(1), large(2))
        wait_for(lambda: daemon.output()["skippedRecords"] == 1)
    with Broker(tmp_path, "max_packet_size 100\n", broker.port).running():
        sessions = daemon.output()["sessions"]
        daemon.send(*map(large, range(3, 23)))
        wait_for(lambda: daemon.output()["sessions"] > sessions + 20)
        assert (daemon.output()["skippedRecords"], daemon.output()["backlogRecords"]) == (1, 20)


@pytest.mark.slow
def test_the_witness_is_chosen_by_its_size_in_the_format(start, tmp_path):
    wide, long = [(32473, 100 + n, 1) for n in range(30)], [(32473, 1, 40)]
    broker = Broker(tmp_path, "max_packet_size 400\n")
    with broker.running():
        daemon = start({"url": broker.url, "reconnect": "1h"})
        messages = [
            b"".join(in_dialect("rfc8272", f, b"x" * sum(n for *_, n in f))) for f in (wide, long)
        ]
        daemon.process.send_signal(signal.SIGSTOP)  # so that they are all there at once
        for meter in range(1, 8):
            daemon.send(messages[meter == 7], meter=meter)
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: daemon.output()["skippedRecords"] == 6)
        daemon.wait_delivered()
