"""The shipped units under a real systemd, booted in a container with a network of its own."""

import re
import subprocess

import pytest

from tests.support.debian import add_source, set_scenario
from tests.support.tools import ROOT, output_of

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(1800)]

UNIT = ROOT / "systemd/tinyipfix-mediator.service"
GUEST = ROOT / "tools/guest-kernel"


def test_the_unit_is_hardened():
    report = output_of("systemd-analyze", "security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


@pytest.fixture
def root(debian, wheels, scratch):
    root = scratch / "root"
    output_of("cp", "-a", debian, root)
    install = "apt-get update && apt-get install -y --no-install-recommends"
    install += " make systemd procps python3-venv mosquitto mosquitto-clients"
    (policy := root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    policy.chmod(0o755)
    output_of("chroot", root, "env", "DEBIAN_FRONTEND=noninteractive", "sh", "-c", install)
    output_of("cp", "-r", wheels, root / "wheels")
    add_source(root)
    return root


def boot(root, script, *kernel):
    """Run a script as the container's only job, and return what it printed."""
    set_scenario(root, script)
    nspawn = "systemd-nspawn --register=no --keep-unit --private-network --console=read-only"
    command = (
        f"timeout 600 {nspawn} -D {root} -b systemd.unit=scenario.service; cat {root}/scenario.log"
    )
    if kernel:
        command = f"mount -t cgroup2 none /sys/fs/cgroup; {command}"
    return output_of(*kernel, "sh", "-c", command, stdin=subprocess.DEVNULL, errors="replace")


def test_the_service_runs_reloads_and_restarts_without_loss_and_its_sandbox_allows_sctp(root):
    log = boot(root, "under_systemd.sh")
    assert "\nscenario complete" in log, log[-8000:]
    log = boot(root, "sctp_under_systemd.sh", GUEST)
    assert "\nscenario complete" in log, log[-8000:]


def test_the_readmes_command_and_make_demo_leave_a_program_that_speaks_sctp(root):
    (install,) = re.findall(r"^.*pip install.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    inside = "chroot", root, "env", "-i", "-C", "/source", "PATH=/usr/bin"
    inside += "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"
    output_of(*inside, "sh", "-ec", f"if command -v cc; then false; fi; {install}")
    with_proc = "unshare", "--mount", "sh", "-ec", f'mount -t proc proc {root}/proc; exec "$@"', "-"
    output_of(*with_proc, *inside, "make", "demo", "VENV=demo")
    each = "python3 /scenarios/sctp_readings.py $v/bin/tinyipfix-mediator run --config /scenarios/sctp.yaml"
    log = output_of(
        GUEST, *with_proc, *inside, "sh", "-ec", f"for v in .venv demo; do {each}; done"
    )
    assert log.count("the SCTP collector has both readings") == 2
