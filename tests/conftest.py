import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.collectors import TcpCollector, UdpCollector
from tests.support.daemon import Daemon
from tests.support.disk import Disk
from tests.support.http import WebServer
from tests.support.postgres import Postgres
from tests.support.tools import SHARED

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", "300")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

UNSHARE = ["unshare", "--map-root-user", "--net", "--mount"]


def pytest_addoption(parser):
    parser.addoption("--fault-seconds", type=float, default=12, help="length of the fault test")
    parser.addoption("--fault-seed", type=int, default=1)


def pytest_collection_modifyitems(items):
    """The folder is no part of the project, so its absence is not a skip that CI must mind."""
    if not SHARED.exists():
        items[:] = [each for each in items if not each.get_closest_marker("shared_data")]


def pytest_runtest_setup(item):
    programs = [name for mark in item.iter_markers("needs") for name in mark.args]
    if item.get_closest_marker("namespace"):
        programs += ["unshare", "ip", "mount"]
    for name in programs:
        if not shutil.which(name):
            pytest.skip(f"the program {name} is not installed")


def pytest_configure(config):
    # Debian keeps these from an ordinary user's PATH, though anyone may run them.
    os.environ["PATH"] += f":/usr/sbin:/sbin:{config.rootpath}/build/bin"
    os.environ["PATH"] += "".join(f":{each}" for each in Path("/usr/lib/postgresql").glob("*/bin"))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run a `namespace` test again, in a pytest that has namespaces of its own."""
    if not pyfuncitem.get_closest_marker("namespace"):
        return None
    if os.environ.get("IN_TEST_NAMESPACE"):
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return None
    if subprocess.run([*UNSHARE, "true"], capture_output=True, check=False).returncode:
        pytest.skip("unshare cannot make user namespaces on this system")
    folder = pyfuncitem.config._tmp_path_factory.mktemp("namespace")
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", folder]
    command += ["-m", "namespace"]  # whatever else it is marked
    for option in ("--fault-seconds", "--fault-seed"):
        command += [option, str(pyfuncitem.config.getoption(option))]
    result = subprocess.run(
        [*UNSHARE, *command, pyfuncitem.nodeid],
        env=environment | {"IN_TEST_NAMESPACE": "1"},
        cwd=pyfuncitem.config.rootpath,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0 and "1 passed" in result.stdout, result.stdout + result.stderr
    return True


@pytest.fixture
def start(tmp_path):
    """Start the real daemon. At the end of the test it must stop cleanly, having had no crash."""
    daemons = []

    def start(*outputs, wait=True, **config):
        daemons.append(Daemon(tmp_path / f"daemon{len(daemons)}", outputs, config))
        return daemons[-1].start() if wait else daemons[-1]

    yield start
    try:
        for daemon in daemons:
            if daemon.is_running:
                daemon.stop()
            assert not [line for line in daemon.log() if "exception" in line or "raw" in line]
    finally:
        for daemon in daemons:
            daemon.kill()
            print(daemon.log_text()[-6000:])


@pytest.fixture
def tcp():
    """Make TCP collectors, which are closed at the end of the test."""
    made = []
    yield lambda **options: made.append(TcpCollector(**options)) or made[-1]
    for each in made:
        each.stop()


@pytest.fixture
def serve():
    """Make web servers, which are stopped at the end of the test."""
    made = []
    yield lambda *arguments, **options: made.append(WebServer(*arguments, **options)) or made[-1]
    for each in made:
        each.stop()


@pytest.fixture
def disk(tmp_path):
    """A daemon that is given its `environment` has its folder on it, with its log and its store."""
    if not shutil.which("cc"):
        pytest.skip("the program cc is not installed")
    return Disk(tmp_path, tmp_path / "daemon0")


@pytest.fixture
def postgres():
    """A running PostgreSQL, whose user `gateway` owns the database `meters`."""
    with Postgres() as made:
        yield made


@pytest.fixture
def collector(tcp):
    return tcp()


@pytest.fixture
def udp_collector():
    made = UdpCollector()
    yield made
    made.stop()
