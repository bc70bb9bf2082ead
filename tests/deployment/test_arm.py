"""systemd/install and the service, in Debian's ARM roots.

The install runs under qemu's emulation of single programs, which is the faster. The service runs on
an emulated arm64 kernel. For armhf that is the harder case, in which markers say aarch64.
"""

import os
import shutil
import subprocess
import sys

import pytest
from packaging.utils import parse_wheel_filename

from tests.support.debian import RELEASE, add_source, mirror, set_scenario
from tests.support.tools import ROOT, output_of
from tools.requirements import requirements

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(1800)]

PACKAGES = (
    "base-files,base-passwd,bash,dash,coreutils,grep,libc-bin,util-linux,mount,systemd,python3-venv"
)
QEMU = {"armhf": "arm", "arm64": "aarch64"}
DOWNLOAD = [sys.executable, "-m", "pip", "download", "--python-version", "3.11"]


def compile_all(root, folder):
    """Byte code is the same on each architecture, and is made much faster without emulation."""
    output_of("/usr/bin/python3", "-m", "compileall", "-s", root, "-p", "/", root / folder)


def make_root(root, architecture):
    """Unpacked only, with what the packages' scripts would do done by this machine's programs."""
    options = "--variant=extract", "--skip=check/qemu", f"--architectures={architecture}"
    output_of("mmdebstrap", *options, f"--include={PACKAGES}", RELEASE, root, mirror())
    for name in "passwd", "group":
        shutil.copy(root / f"usr/share/base-passwd/{name}.master", root / "etc" / name)
    (root / "usr/local/bin").mkdir(parents=True)
    output_of("systemd-sysusers", "--root", root)
    output_of("systemd-machine-id-setup", "--root", root)
    with open(root / "usr/lib/python3.11/platform.py", "a") as file:
        file.write("machine = lambda: 'aarch64'\n")  # as that kernel says, and qemu does not
    compile_all(root, "usr/lib/python3.11")
    add_source(root)


def add_wheels(root, machine, extras):
    """What the index has for that machine, of the versions that a plain `pip install` would pick."""
    wanted = [f"{r.name}{r.specifier}" for r in requirements(*extras, platform_machine="aarch64")]
    wanted += ["hatchling", "setuptools", "wheel", "cython"]  # the last three build PyYAML
    output_of(*DOWNLOAD, "--only-binary", ":all:", "--dest", root / "newest", *wanted)
    pins = {
        name: f"{name}=={version}"
        for name, version, *_ in map(parse_wheel_filename, os.listdir(root / "newest"))
    }
    download = [*DOWNLOAD, "--no-deps", "--dest", root / "wheels"]
    if machine == "armv7l":  # no wheel, but it builds without a compiler
        output_of(*download, "--no-binary", "pyyaml", pins.pop("pyyaml"))
    tags = ["manylinux2014", *(f"manylinux_2_{glibc}" for glibc in range(17, 37))]
    download += [f"--platform={tag}_{machine}" for tag in tags]
    output_of(*download, "--only-binary", ":all:", *pins.values())


def emulated(root, architecture, *command):
    """The kernel learns of ARM programs only inside a user and mount namespace of our own."""
    table, rule = "/proc/sys/fs/binfmt_misc", f"/usr/lib/binfmt.d/qemu-{QEMU[architecture]}.conf"
    register = f"mount -t binfmt_misc none {table}; cat {rule} >{table}/register"
    private = "unshare", "--map-root-user", "--mount", "sh", "-ec", f'{register}; exec "$@"', "-"
    environment = "PATH=/usr/bin:/bin _PYTHON_HOST_PLATFORM=linux-aarch64 SYSTEMD_OFFLINE=1"
    environment += " PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PIP_COMPILE=false"
    return output_of(*private, "chroot", root, "/usr/bin/env", "-i", *environment.split(), *command)


@pytest.mark.parametrize(
    ("architecture", "machine", "bits"), [("armhf", "armv7l", 32), ("arm64", "aarch64", 64)]
)
def test_the_service_installs_without_a_compiler_and_passes_readings_over_sctp(
    architecture, machine, bits, scratch
):
    make_root(root := scratch / "root", architecture)
    add_wheels(root, machine, ["uvloop"] if bits == 64 else [])
    assert not list(root.glob("usr/bin/*cc"))
    emulated(root, architecture, "/source/systemd/install")
    (packages,) = root.glob("opt/tinyipfix-mediator/lib/*/site-packages")
    assert ((packages / "uvloop").exists(), (packages / "sctp.py").exists()) == (bits == 64, False)

    compile_all(root, packages)
    set_scenario(root, "sctp_under_systemd.sh")
    systemd = "unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=scenario.service"
    systemd += " --show-status=no systemd.default_timeout_start_sec=600"
    command = f"PATH=/usr/bin:/bin; getconf LONG_BIT; container=guest {systemd}; cat /scenario.log"
    guest = ROOT / "tools/guest-kernel", "--arm", root
    log = output_of(*guest, "/bin/sh", "-c", command, stdin=subprocess.DEVNULL, errors="replace")
    assert {str(bits), "scenario complete"} <= set(log.splitlines()), log[-8000:]
