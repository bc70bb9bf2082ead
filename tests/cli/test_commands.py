import json
import os
import re
import subprocess
import sys

import pytest

from mediator import __version__
from mediator.cli import main
from tests.support.tools import COMMAND, cli, free_port, is_listening, output_of, running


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


@pytest.mark.parametrize("protocol", ["tinyipfix", "dtpdia"])
def test_advice_on_motes_is_only_for_a_gateway_that_listens_for_them(protocol, tmp_path, capsys):
    (path := tmp_path / "c.yaml").write_text(
        f"state_dir: .\nlisteners: [{{url: 'udp://127.0.0.1', protocol: {protocol}}}]\n"
        "outputs: [{name: a, url: 'tcp://127.0.0.1'}]\n"
    )
    assert main(["meters", "--config", str(path)]) == 0
    said = capsys.readouterr().err
    assert "no meter is stored" in said and ("Contiki" in said) == (protocol == "tinyipfix")


def test_the_lean_process_leaves_out_rich_but_not_the_schemas_descriptions():
    code = (
        "import sys; from mediator.cli import main; main(); sys.exit('rich.console' in sys.modules)"
    )
    schema = json.loads(output_of(sys.executable, "-c", code, "schema"))
    assert "XDG state folder" in schema["properties"]["state_dir"]["description"]
