import json
import os
import subprocess

import pytest

from tests.support.captures import TIME, Radio, ip_packet, numbers, pcap, zep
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


@pytest.fixture
def replay(tmp_path):
    """Exit status, the lines that a file output has got, and standard error."""

    def replay(content):
        copy, config = tmp_path / "out.jsonl", tmp_path / "c.yaml"
        settings = {"state_dir": str(tmp_path), "listeners": [{"url": "udp://127.0.0.1:4739"}]}
        settings["outputs"] = [{"name": "copy", "url": f"file://{copy}"}]
        config.write_text(json.dumps(settings))
        (tmp_path / "file").write_bytes(content)
        result = cli("replay", tmp_path / "file", "--config", config)
        lines = copy.read_text().splitlines() if copy.exists() else None
        return result.returncode, lines and list(map(json.loads, lines)), result.stderr

    return replay


PLAIN_IPFIX = bytes.fromhex("000a001c 00000004 00000000 00000002 0002000c 01000001 00010002")


@pytest.mark.slow
@pytest.mark.needs("tshark")
def test_replay_sends_radio_frames_and_any_port_and_names_the_rest(replay):
    packets = [ip_packet("::1", 17754, zep(f)) for f in Radio().send(template() + data(1))]
    packets += [ip_packet("::2", 40001, template() + data(2)), ip_packet("::3", 9995, PLAIN_IPFIX)]
    status, lines, errors = replay(pcap(packets))
    assert (status, numbers(lines)) == (0, [1, 2])
    assert "packet 3: left out: 1 messages of plain IPFIX" in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("said", "content"),
    [
        ("0 records delivered", PLAIN_IPFIX),
        ("holds SenML, and replay sends only", b'[{"n":"a","v":1}]'),
        ("their domain or address cannot be read", b'{"time":"T","fields":{}}'),
    ],
)
def test_replay_fails_for_a_file_that_has_nothing_for_it(replay, said, content):
    status, lines, errors = replay(content)
    assert (status, bool(lines), said in errors) == (1, False, True)
