"""The Dockerfile, built and run by buildah on a root from debootstrap."""

import json
import os
import signal
import subprocess
import sys

import pytest
import yaml

from tests.support.tools import ROOT, cli, output_of, running, wait_for

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(1800)]

SCENARIOS = ROOT / "tests/deployment/scenarios"


def test_the_image_passes_a_reading_as_it_is_and_keeps_its_state(debian, wheels, scratch):
    buildah = ["env", "BUILDAH_ISOLATION=chroot", "buildah", "--storage-driver", "vfs"]
    buildah += ["--root", scratch / "storage", "--runroot", scratch / "run"]
    base = output_of(*buildah, "from", "scratch").strip()
    output_of(*buildah, "add", base, debian, "/")
    output_of(
        *buildah, "config", "--env", "PIP_NO_INDEX=1", "--env", "PIP_FIND_LINKS=/wheels", base
    )
    output_of(*buildah, "commit", "--rm", base, "localhost/base")
    build = ["build", "--format", "docker", "--pull-never", "--volume", f"{wheels}:/wheels:ro"]
    output_of(*buildah, *build, "--build-arg", "BASE=localhost/base", "--tag", "mediator", ROOT)
    image = json.loads(output_of(*buildah, "inspect", "--type", "image", "mediator"))["Docker"][
        "config"
    ]
    (volume,) = image["Volumes"]
    service = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["mediator"]
    assert (service["network_mode"], service["volumes"]) == ("host", [f"state:{volume}"])

    (state := scratch / "state").mkdir()
    os.chown(state, 4739, 4739)  # as an engine does for a new volume
    container = output_of(*buildah, "from", "--pull-never", "mediator").strip()
    run = [*buildah, "run", "--volume", f"{state}:{volume}", container, "--"]
    assert output_of(
        *run, "sh", "-c", f"id -u; command -v gcc; {image['Entrypoint'][0]} --version"
    ).split()[:2] == ["4739", "tinyipfix-mediator"]
    output_of(*run, "python3", "-c", "import sctp, aiokafka")

    def is_healthy():
        command = [*run, *image["Healthcheck"]["Test"][1:]]
        return (
            subprocess.run(list(map(str, command)), capture_output=True, check=False).returncode
            == 0
        )

    assert not is_healthy()
    # Its own network, for the default configuration takes port 4739.
    isolated = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    pid_first = ["sh", "-c", 'echo $$ && exec "$@"', "-"]
    with running(
        *isolated, *run, *pid_first, *image["Entrypoint"], *image["Cmd"], stdout=subprocess.PIPE
    ) as process:
        pid = int(process.stdout.readline())
        try:
            wait_for(is_healthy)
            simulate = [
                sys.executable,
                "-m",
                "mediator",
                "simulate",
                "--meters",
                1,
                "--duration",
                "1ms",
            ]
            output_of("nsenter", f"--net=/proc/{pid}/ns/net", *simulate)
            assert json.loads(process.stdout.readline())["address"] == "127.1.0.1"
        finally:
            os.kill(pid, signal.SIGTERM)
        assert process.wait(60) == 0
    assert "127.1.0.1" in cli("meters", "--state-dir", state).stdout

    secure = (
        'cd $(mktemp -d); bash -c "$1" - prepare; tinyipfix-mediator run --config config.yaml &'
    )
    secure += " trap 'kill $!; wait' EXIT; bash -c \"$1\" - send"
    script = (SCENARIOS / "secure.sh").read_text()
    assert "44544c53" in output_of(*isolated, *run, "bash", "-ec", secure, "-", script)

    # The container's files and user, on a kernel that has SCTP.
    root = output_of(*buildah, "mount", container).strip()
    output_of("cp", SCENARIOS / "sctp.yaml", f"{root}{image['Cmd'][-1]}")
    daemon = [
        "env",
        "-i",
        *image["Env"],
        "chroot",
        f"--userspec={image['User']}:{image['User']}",
        root,
    ]
    daemon += [*image["Entrypoint"], *image["Cmd"]]
    guest = [
        ROOT / "tools/guest-kernel",
        "sh",
        "-ec",
        f'mount -t proc proc {root}/proc; exec "$@"',
        "-",
    ]
    log = output_of(*guest, sys.executable, SCENARIOS / "sctp_readings.py", *daemon)
    assert "the SCTP collector has both readings" in log
