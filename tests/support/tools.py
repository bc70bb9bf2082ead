import contextlib
import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "data"
"""Other people's files. Tests use them in addition to their own, if they are there."""
COMMAND = [sys.executable, "-m", "mediator"]


def wait_for(condition, seconds=60):
    """The condition's first true value. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def free_port():
    """Below the ephemeral range, in a block that no other test process draws from."""
    block = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 10
    while True:
        port = 20000 + 1000 * block + random.SystemRandom().randrange(1000)
        with (
            contextlib.suppress(OSError),
            socket.socket() as a,
            socket.socket(type=socket.SOCK_DGRAM) as b,
        ):
            a.bind(("127.0.0.1", port))
            b.bind(("127.0.0.1", port))
            if port not in _GIVEN:
                _GIVEN.add(port)
                return port


_GIVEN = set()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def cli(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    result = subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)
    assert "Traceback" not in str(result.stderr), result.stderr
    return result


def output_of(*command, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=False, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def without(folder, *modules):
    """The environment for a Python in which these modules cannot be imported."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules!r}))"
    (folder / "sitecustomize.py").write_text(hide)
    return {"PYTHONPATH": f"{folder}:{ROOT}"}


def shell(script):
    return output_of("sh", "-ec", script)


@contextlib.contextmanager
def running(*command, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


@contextlib.contextmanager
def dropping(rule, namespace=None):
    """Black-hole what matches. Only in a namespace or guest of the test's own."""
    nft = f"ip netns exec {namespace} nft" if namespace else "nft"
    shell(
        f"{nft} add table inet hole;"
        f"{nft} add chain inet hole in '{{ type filter hook input priority 0; }}';"
        f"{nft} add rule inet hole in {rule} drop"
    )
    try:
        yield
    finally:
        shell(f"{nft} delete table inet hole")
