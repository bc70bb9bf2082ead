import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

from tests.support.daemon import as_output
from tests.support.messages import IRIS, data, template
from tests.support.tools import COMMAND, free_port, running, wait_for


def sockets(daemon):
    """The inodes of the daemon's UDP and TCP sockets."""
    tables = "".join(Path(f"/proc/net/{name}").read_text() for name in ("udp", "udp6", "tcp"))
    own = set()
    for descriptor in Path(f"/proc/{daemon.process.pid}/fd").iterdir():
        if found := re.fullmatch(
            r"socket:\[(\d+)\]", os.path.realpath(descriptor).rpartition("/")[2]
        ):
            own.add(found[1])
    return own & set(tables.split())


def test_what_did_not_change_keeps_its_socket_and_connection(start, collector, tcp):
    daemon, added, port = start(collector), tcp(), free_port()
    daemon.send(template(), data(1))
    collector.wait(1)
    before = sockets(daemon)
    daemon.config["listeners"][0]["allow"] = ["127.0.1.1"]
    daemon.config["listeners"].append({"url": f"tcp://127.0.0.1:{port}"})
    daemon.config["outputs"].append(as_output(1, added))
    daemon.config["meters"] = [{"match": "127.0.1.1", "name": "cellar"}]
    daemon.reload()
    daemon.send(template(), data(9), meter=2)
    daemon.send(data(2))
    collector.wait(2)
    assert len(before) == 2 and before < sockets(daemon)
    assert (collector.numbers, len(collector.sessions), added.wait(1)[0].number) == ([1, 2], 1, 2)


def test_a_bad_file_or_a_port_in_use_is_refused_and_the_old_stays_in_force(start, collector):
    daemon = start(collector)
    daemon.path.write_text("listeners: [")
    daemon.reload(write=False)
    daemon.config["listeners"] = [{"url": f"udp://127.0.0.1:{daemon.port}"}, {"url": collector.url}]
    daemon.config["outputs"][0]["format"] = "json"
    daemon.reload()
    mistakes = [line["mistake"] for line in daemon.log("reload refused")]
    assert "not valid YAML" in mistakes[0] and "another program has this port" in mistakes[1]
    daemon.send(template(), data(1))
    assert collector.wait(1) and daemon.status()["status"] == "degraded"


def test_nothing_is_lost_or_repeated_while_outputs_change_under_load(start, tcp):
    collectors = [tcp(), tcp()]
    daemon = start(collectors[0])
    daemon.send(template())
    load = threading.Thread(target=daemon.send_numbers, args=(0, 600_000))
    load.start()
    turn = 0
    while load.is_alive() or turn < 3:
        daemon.config["outputs"][0]["url"] = collectors[(turn := turn + 1) % 2].url
        daemon.reload()
    daemon.wait_delivered()
    daemon.stop()
    assert sorted(collectors[0].numbers + collectors[1].numbers) == list(range(600_000))


def test_swapped_domains_and_a_new_profile_keep_every_session_valid(start, collector):
    def meters(first, second, profile):
        return [
            {"match": "127.0.1.1", "observation_domain": first, "profile": profile},
            {"match": "127.0.1.2", "observation_domain": second},
        ]

    daemon = start(collector, meters=meters(1, 2, "tinyos-iris"))
    for count, change in enumerate(
        [(2, 1, "tinyos-iris"), (2, 1, "contiki-telosb"), (1, 2, None)], 1
    ):
        daemon.send(*IRIS)
        daemon.send(template(), data(count), meter=2)
        collector.wait(2 * count)
        daemon.config["meters"] = meters(*change)
        daemon.reload()
    assert [record.domain for record in collector.records] == [1, 2, 2, 1, 2, 1]
    assert collector.sessions[-1].addresses()[2] == bytes([127, 0, 1, 1])
    for session in collector.sessions:  # RFC 5610: no element is described twice
        described = [(r.domain, r.values[:2]) for r in session.options if r.template == 65533]
        assert len(described) == len(set(described))
    assert b"humidity" in b"".join(collector.sessions[-1].messages)


def test_a_new_pre_shared_template_releases_held_data(start, collector):
    daemon = start(collector)
    daemon.send(data(1))
    daemon.wait_received(1)
    daemon.config["meters"] = [{"match": "127.0.1.1", "templates": {256: ["(32473/1)[4]"]}}]
    daemon.reload()
    assert collector.wait(1)[0].number == 1


def test_held_data_expires_in_the_running_daemon(start, collector):
    daemon = start(collector, limits={"held_age": "300ms"})
    daemon.send(data(1))
    assert wait_for(lambda: daemon.status()["messages"]["dropped"]) == {"held_too_long": 1}


def test_systemd_is_told_of_each_state_and_its_socket_is_used(start, collector, tmp_path):
    daemon = start(collector, wait=False)
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as held,
    ):
        manager.bind(f"\0{tmp_path}"[:100])
        manager.settimeout(60)
        held.bind(("::", daemon.port))
        daemon.send(template(), data(1))  # before the daemon runs
        environment = {
            "NOTIFY_SOCKET": f"@{tmp_path}"[:100],
            "WATCHDOG_USEC": "300000",
            "LISTEN_FDS": "1",
        }
        script = ["bash", "-c", f'LISTEN_PID=$$ exec "$@" 3<&{held.fileno()}', "-"]
        command = [*script, *COMMAND, "run", "--config", daemon.path]
        with running(*command, env=os.environ | environment, pass_fds=[held.fileno()]) as process:

            def expect(word):
                return wait_for(
                    lambda: (text := manager.recv(999).decode()).startswith(word) and text
                )

            expect("READY=1")
            expect("WATCHDOG=1")
            assert collector.wait(1)[0].number == 1
            process.send_signal(signal.SIGHUP)
            assert "MONOTONIC_USEC=" in expect("RELOADING=1")
            expect("READY=1")
            process.terminate()
            expect("STOPPING=1")
            assert process.wait(30) == 0


def test_logs_carry_priorities_under_journald_and_text_stays_on_its_line(tmp_path):
    script = (
        "import os, structlog; from mediator.daemon import logs; found = os.fstat(2)\n"
        "os.environ['JOURNAL_STREAM'] = f'{found.st_dev}:{found.st_ino}'\n"
        "for style in 'text', 'json':\n"
        "    logs.configure('info', style); structlog.get_logger().warning('odd', name='a\\n<0>b\\x1b')"
    )
    text, as_json = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stderr.splitlines()
    assert text.startswith("<4>") and "\x1b" not in text
    assert json.loads(as_json.removeprefix("<4>"))["name"] == "a\n<0>b\x1b"
