import json
import os
import re
import subprocess

import pytest

from mediator import __version__
from tests.support.captures import TIME, ip_packet, pcap
from tests.support.messages import DIALECTS, data, template
from tests.support.tools import COMMAND, cli, free_port, is_listening, output_of, running, wait_for


def test_the_demo_shows_calibrated_readings_and_ends_with_its_counts():
    result = cli("demo", "--duration", "2s")
    assert (result.returncode, result.stderr) == (0, "")
    assert re.search(r"cellar +temperature=\d+\.\d+ Cel  humidity=\d+\.\d+ %RH", result.stdout)
    assert "sent 8 readings, received 8" in result.stdout and "real collector" in result.stdout


def test_the_demo_can_serve_the_status_page_until_it_is_stopped():
    port = free_port()
    with running(
        *COMMAND, "demo", "--serve", "--admin-port", port, stdout=subprocess.PIPE, text=True
    ) as demo:
        assert any("greenhouse" in line for line in demo.stdout) and is_listening(port)
        demo.terminate()
        assert re.search(r"sent (\d+) readings, received \1\n", demo.stdout.read())
    assert not is_listening(port)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_simulated_faults_are_what_the_daemon_counts(start, collector, dialect):
    daemon = start(collector)
    faults = "--loss", "5%", "--reorder", "0.05", "--duplicates", "0.05", "--seed", 3
    result = cli(
        "simulate",
        "--to",
        f"udp://127.0.0.1:{daemon.port}",
        "--dialect",
        dialect,
        "--interval",
        "10ms",
        "--duration",
        "1s",
        *faults,
    )
    meters, sent, lost, _, duplicated, readings = map(int, re.findall(r"\d+", result.stdout))
    counts = daemon.wait_received(sent - lost + duplicated)
    assert min(lost, duplicated, counts["duplicate"]) > 0 and counts["held"] == 0
    assert (
        len({(r.domain, r.octets) for r in collector.wait(readings)})
        <= readings
        <= counts["forwarded"]
        <= readings + 2
    )
    assert [meter["dialect"] for meter in daemon.ask("meters")] == [dialect] * meters


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_simulate_speaks_dtpdia(start, collector, scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    daemon = start(collector, listener={"url": url, "protocol": "dtpdia"})
    assert (
        cli(
            "simulate",
            "--protocol",
            "dtpdia",
            "--to",
            url,
            "--meters",
            4,
            "--interval",
            "100ms",
            "--duration",
            "300ms",
        ).returncode
        == 0
    )
    assert len({record.domain for record in collector.wait(12)}) == 4
    assert {meter["info"] for meter in daemon.ask("meters")} == {"simulated thermometer"}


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
    assert (status, "not all reached out0 (Connection refused)" in text, "%|" in text) == (
        1,
        True,
        True,
    )


def test_status_tells_how_the_daemon_is(start, collector):
    daemon = start(collector)
    wait_for(lambda: collector.streams)
    assert cli("status", "--config", daemon.path).stdout.startswith("ok, since")
    assert (
        json.loads(cli("status", "--json", "--state-dir", daemon.state_dir).stdout)["version"]
        == __version__
    )
    daemon.stop()
    assert cli("status", "--config", daemon.path).returncode == 1


def test_version_and_usage():
    assert cli("--version").stdout == f"tinyipfix-mediator {__version__}\n"
    assert [cli(*words).returncode for words in ((), ("run",), ("simulate", "--loss", "7"))] == [
        2,
        2,
        2,
    ]


def test_bash_completes_commands(tmp_path):
    (tmp_path / "script").write_text(cli("completion", "bash").stdout)
    script = f"""source {tmp_path}/script; COMP_WORDS=(tinyipfix-mediator de); COMP_CWORD=1
        $(complete -p tinyipfix-mediator | grep -o '_shtab\\w*'); echo "${{COMPREPLY[@]}}" """
    assert set(output_of("bash", "-c", script).split()) == {"decode", "demo"}
    assert all(cli("completion", shell).stdout for shell in ("zsh", "tcsh", "fish"))


def test_a_name_that_the_locale_cannot_show_is_escaped(tmp_path):
    text = "listeners: [{url: 'udp://[::1]'}]\noutputs: [{name: Küche, url: 'stdout:'}]"
    (tmp_path / "c.yaml").write_text(text, "utf-8")
    result = cli(
        "check", "--config", tmp_path / "c.yaml", env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (result.returncode, "K\\xfcche" in result.stdout) == (0, True)
