"""Against Mosquitto, and its own subscriber."""

import contextlib
import getpass
import json
import signal
import subprocess

import pytest
import trustme

from tests.support.messages import IRIS, data, template
from tests.support.tools import free_port, is_listening, output_of, running, wait_for

pytestmark = pytest.mark.needs("mosquitto", "mosquitto_sub", "mosquitto_passwd")


class Broker:
    def __init__(self, folder, more=""):
        self.folder, self.port = folder, free_port()
        (folder / "mosquitto.conf").write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\npersistence true\nmax_queued_messages 0\n"
            f"persistence_location {folder}/\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._subscribe = [
            "mosquitto_sub",
            "-h",
            "127.0.0.1",
            "-p",
            self.port,
            "-i",
            "test",
            "-c",
            "-q",
            1,
            "-t",
            "#",
        ]

    @contextlib.contextmanager
    def running(self):
        with running("mosquitto", "-c", self.folder / "mosquitto.conf") as process:
            wait_for(lambda: is_listening(self.port))
            yield process

    def subscribe(self):
        """The session lasts, so the broker keeps what comes until it is collected."""
        output_of(*self._subscribe, "-E")

    def collect(self, is_enough):
        messages = []
        with running(
            *self._subscribe, "-F", "%t\t%q\t%p", "-W", 60, stdout=subprocess.PIPE, text=True
        ) as process:
            for line in process.stdout:
                topic, quality, payload = line.split("\t")
                assert quality == "1"
                messages.append((topic, json.loads(payload)))
                if is_enough(messages):
                    return messages
        raise AssertionError(f"only {len(messages)} messages came")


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
    ca, port = trustme.CA(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "broker.pem")
    output_of("mosquitto_passwd", "-b", "-c", tmp_path / "passwords", "gateway", "s3cret-right")
    files = f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.pem\n"
    files += f"password_file {tmp_path}/passwords\n"
    broker = Broker(tmp_path, f"listener {port} 127.0.0.1\nallow_anonymous false\n{files}")
    (tmp_path / "wrong").write_text("s3cret-wrong\n")
    (tmp_path / "right").write_text("s3cret-right\n")
    wrong, right = (
        str(tmp_path / name) if source == "password_file" else name for name in ("wrong", "right")
    )
    output = {
        "url": f"mqtts://127.0.0.1:{port}",
        "tls": {"ca": str(tmp_path / "ca.pem")},
        "username": "gateway",
    }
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
