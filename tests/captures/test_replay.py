import os
import subprocess

from tests.support.captures import TIME, ip_packet, pcap
from tests.support.messages import data, template
from tests.support.tools import COMMAND, cli, free_port


def test_replay_keeps_addresses_and_times_and_runs_beside_the_daemon(start, tcp, tmp_path):
    collector = tcp()
    daemon = start({"url": collector, "add_fields": ["collectionTimeMilliseconds"]})
    daemon.send(template())  # the capture lacks it, but the store has it
    daemon.stop()
    daemon.start()
    (tmp_path / "in.pcap").write_bytes(
        pcap([ip_packet("127.0.1.1", 4739, data(n)) for n in range(3000)])
    )
    result = cli("replay", tmp_path / "in.pcap", "--config", daemon.path)
    assert (result.returncode, "3000 records delivered" in result.stderr) == (0, True)
    found = [(record.number, int.from_bytes(record.values[1])) for record in collector.wait(3000)]
    assert found == [(n, (TIME + n) * 1000 + 250) for n in range(3000)]
    assert list(collector.sessions[-1].addresses().values()) == [bytes([127, 0, 1, 1])]


def test_replay_shows_progress_on_a_terminal_and_fails_for_a_dead_output(start, tmp_path):
    daemon = start(f"tcp://127.0.0.1:{free_port()}", wait=False)
    messages = [template(), *map(data, range(1000))]
    (tmp_path / "in.pcap").write_bytes(
        pcap([ip_packet("::1", 4739, message) for message in messages])
    )
    terminal, device = os.openpty()
    command = [*COMMAND, "replay", tmp_path / "in.pcap", "--config", daemon.path, "--timeout", "2s"]
    status = subprocess.run(
        command,
        stderr=device,
        env=os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"},
        check=False,
    ).returncode
    text = os.read(terminal, 99999).decode()
    assert (status, "not all reached out0 (Connection refused;" in text, "%|" in text) == (
        1,
        True,
        True,
    )
