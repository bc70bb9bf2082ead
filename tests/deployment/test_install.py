import json
import sys

import pytest

from tests.support.daemon import Daemon
from tests.support.messages import IRIS
from tests.support.tools import ROOT, output_of, running, wait_for

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(900)]


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_install_outside_the_checkout_passes_a_reading(way, scratch, collector):
    output_of(sys.executable, "-m", "venv", scratch / "venv")
    pip, program = scratch / "venv/bin/pip", scratch / "venv/bin/tinyipfix-mediator"
    if way == "wheel":
        output_of(pip, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT)
    output_of(
        pip,
        "install",
        *(scratch.glob("*.whl") if way == "wheel" else [f"git+file://{ROOT}"]),
        cwd=scratch,
    )
    config = {
        "meters": [{"match": "127.0.1.1", "profile": "tinyos-iris"}],
        "admin": {"url": "http://127.0.0.1:0"},
    }
    daemon = Daemon(scratch / "daemon", [{"url": collector, "format": "json"}], config)
    with running(program, "run", "--config", daemon.path, cwd=scratch):
        wait_for((daemon.state_dir / "control.sock").exists)
        daemon.send(*IRIS)
        wait_for(lambda: collector.octets.endswith(b"\n"))
    assert json.loads(collector.octets)["readings"]["temperature"]["value"] == 24.11
    assert "sent 4 readings, received 4" in output_of(
        program, "demo", "--duration", "1s", cwd=scratch
    )
