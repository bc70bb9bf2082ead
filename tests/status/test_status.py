import json

import pytest

from mediator import __version__
from tests.support.messages import data, template
from tests.support.tools import cli, wait_for


def test_status_tells_how_the_daemon_is(start, collector):
    daemon = start(collector)
    wait_for(lambda: collector.streams)
    assert cli("status", "--config", daemon.path).stdout.startswith("ok, running since")
    assert (
        json.loads(cli("status", "--json", "--state-dir", daemon.state_dir).stdout)["version"]
        == __version__
    )
    daemon.stop()
    assert cli("status", "--config", daemon.path).returncode == 1


@pytest.mark.parametrize("running", [True, False])
def test_meters_lists_what_is_stored_and_forget_retires_one(start, collector, running):
    daemon = start(
        collector, meters=[{"match": "127.0.1.1", "name": "cellar", "observation_domain": 17}]
    )
    daemon.send(template(), data(1), data(4))
    daemon.send(template(), data(1), data(1), meter=2)
    daemon.send(data(1), meter=3)
    daemon.wait_received(7)
    if not running:
        daemon.stop()

    def listing():
        lines = cli("meters", "--config", daemon.path).stdout.splitlines()[1:]
        return {line.split()[0]: line for line in lines}

    rows = listing()
    assert rows["cellar"].split()[1:4] + rows["cellar"].split()[-4:] == [
        "127.0.1.1",
        "17",
        "rfc8272",
        "2",
        "0",
        "0",
        "0",
    ]
    assert (
        rows["127.0.1.2"].split()[-1] == "unknown" and "waiting for template" in rows["127.0.1.3"]
    )
    for address in ("::ffff:127.0.1.1", "127.0.1.3"):
        assert cli("meters", "forget", address, "--config", daemon.path).returncode == 0
    assert cli("meters", "--state-dir", daemon.state_dir, "forget", "127.0.1.1").returncode == 1
    daemon.kill()
    assert list(listing()) == ["127.0.1.2", "cellar"]  # which is still configured
    assert "never heard" in listing()["cellar"]
