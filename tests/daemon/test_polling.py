"""The real daemon polls libcoap's server and a web server."""

import json
import re
import socket

import pytest
import yaml

from tests.support.polling import PACK, libcoap_server, put
from tests.support.tools import ROOT, cli, free_port, wait_for

pytestmark = pytest.mark.needs("coap-server-notls", "coap-client-notls")
SCREEN = {"url": "stdout:", "format": "json"}


def printed(daemon):
    return [json.loads(each) for each in (daemon.folder / "stdout").read_text().split("\n")[:-1]]


def polls(daemon):
    return [each["poll"] for each in daemon.status()["listeners"]]


def test_the_manuals_recipe_ends_at_a_named_reading(start):
    page = (ROOT / "docs/reference/polling.md").read_text()
    with libcoap_server() as port:
        put(port, "sensors", re.search(r"-e '(.*?)'", page)[1].encode())
        config = yaml.safe_load(
            re.search(r"(?s)```yaml(.*?)```", page)[1].replace("5683", str(port))
        )
        daemon = start(*config.pop("outputs"), **config)
        record = wait_for(lambda: printed(daemon))[0]
    assert "greenhouse" in record.values() and re.search(r"temperature.*23\.1", json.dumps(record))


@pytest.mark.slow
def test_dead_devices_show_in_status_and_cost_neither_health_nor_the_log(start, serve):
    server, port = serve(lambda _: (200, {}, PACK)), free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as mute:
        mute.bind(("127.0.0.1", 0))
        silent = f"coap://127.0.0.1:{mute.getsockname()[1]}"
        urls = [server.url, f"coap://127.0.0.1:{port}/s?key=s3cret"]
        listeners = [{"url": url, "poll": "200ms"} for url in urls]
        listeners += [{"url": f"{silent}/{n}", "poll": "1s", "timeout": "1s"} for n in range(100)]
        daemon = start(SCREEN, listeners=[each | {"protocol": "senml"} for each in listeners])
        wait_for(lambda: len(printed(daemon)) > 5 and all(e["cause"] for e in polls(daemon)[1:]))
        shown = cli("status", "--config", daemon.path).stdout
        assert "polls: 1 answering, 101 failing" in shown
        assert "/s?key=*** has given no reading yet: Connection refused" in shown
        assert not daemon.problems() and 0 < len(daemon.log("a poll has failed")) < 40
        with libcoap_server(port=port):
            put(port, "s", PACK)
            wait_for(lambda: daemon.log("answers again"))
        del daemon.config["listeners"][1:]
        daemon.reload()
    server.answer = lambda _: (200, {}, b"<html>")
    cause = wait_for(lambda: polls(daemon)[0]["cause"])
    assert "the answer is refused for" in cause and "dropped or refused" in daemon.problems()
    assert "s3cret" not in daemon.log_text() + shown
