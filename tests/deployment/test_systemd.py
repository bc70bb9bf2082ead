"""The shipped units under a real systemd, booted in a container with a network of its own."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import ROOT, output_of

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(1800)]

UNIT = ROOT / "systemd/tinyipfix-mediator.service"


def test_the_unit_is_hardened():
    report = output_of("systemd-analyze", "security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


@pytest.fixture
def root(debian, wheels, scratch):
    root = scratch / "root"
    output_of("cp", "-a", debian, root)
    install = "apt-get update && apt-get install -y --no-install-recommends"
    install += " systemd procps python3-venv mosquitto mosquitto-clients"
    (policy := root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    policy.chmod(0o755)
    output_of("chroot", root, "env", "DEBIAN_FRONTEND=noninteractive", "sh", "-c", install)
    output_of("cp", "-r", wheels, root / "wheels")
    (root / "source").mkdir()
    output_of(
        "cp",
        "-r",
        *(ROOT / n for n in ("pyproject.toml", "README.md", "mediator", "config", "systemd")),
        root / "source",
    )
    return root


def boot(root, script, *kernel):
    """Run a script as the container's only job, and return what it printed."""
    output_of("cp", Path(__file__).with_name(script), root / "scenario.sh")
    (root / "etc/systemd/system/scenario.service").write_text(
        "[Unit]\nAfter=basic.target\nSuccessAction=poweroff\nFailureAction=poweroff\n"
        "[Service]\nType=exec\nExecStart=/bin/bash /scenario.sh\n"
        "StandardOutput=truncate:/scenario.log\nStandardError=inherit\n"
    )
    (root / "scenario.log").unlink(missing_ok=True)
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
    log = boot(root, "sctp_under_systemd.sh", ROOT / "tools/guest-kernel")
    assert "\nscenario complete" in log, log[-8000:]
