"""The manual's recipes give a named, calibrated reading in the real collectors."""

import json
import re
import signal

import pytest
import yaml

from tests.support.messages import CELLAR, TELOSB, telosb
from tests.support.tools import ROOT, cli, free_port, running, shell, wait_for

pytestmark = pytest.mark.slow


def recipe(title, old, new):
    """A section's first block of each language."""
    section = (
        (ROOT / "docs/collectors.md").read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]
    )
    return dict(
        reversed(re.findall(r"```(\w+)\n(.*?)```", section.replace(old, str(new)), re.DOTALL))
    )


@pytest.mark.needs("ipfixDump")
def test_ipfixdump(start, tmp_path):
    blocks = recipe("ipfixDump", "/var/lib/tinyipfix-mediator", tmp_path)
    daemon = start(*yaml.safe_load(blocks["yaml"])["outputs"], meters=[CELLAR])
    daemon.send(TELOSB, telosb(1, 23.5))
    daemon.wait_received(2)
    daemon.wait_delivered()
    values = re.findall(
        r"(?m)(\w+) : (?:\(len: \d+\) )?(.*)$", shell(blocks["sh"].removeprefix("sudo "))
    )
    first = dict(reversed(values))
    names = "observationDomainName", "readingName", "readingValue", "readingUnit"
    assert [first[name] for name in names] == ["cellar", "temperature", "23.5", "Cel"]
    fields = json.loads(cli("decode", tmp_path / "readings.ipfix").stdout.splitlines()[-2])[
        "fields"
    ]
    assert [fields[name] for name in names] == ["cellar", "temperature", 23.5, "Cel"]


@pytest.mark.needs("nfacctd")
@pytest.mark.parametrize(
    ("records", "expected"),
    [
        (
            "readings",
            {
                "readingmeter": "cellar",
                "readingname": "temperature",
                "readingtext": "23.5",
            },
        ),
        ("raw", {"temperature": "6320", "nodeid": "17"}),
    ],
)
def test_pmacct(start, tmp_path, records, expected):
    def rows():
        lines = out.read_text().split("\n")[:-1] if out.exists() else []
        return [json.loads(line.lower()) for line in lines]

    blocks, out, log = recipe("pmacct", "2100", free_port()), tmp_path / "out", tmp_path / "log"
    if records == "raw":
        blocks["text"] = re.sub(r"aggregate: .*", "aggregate: temperature, nodeId", blocks["text"])
    (output,) = yaml.safe_load(blocks["yaml"])["outputs"]
    daemon = start(output | {"records": records}, meters=[CELLAR], wait=False)
    (tmp_path / "primitives.map").write_text(
        cli("elements", "-c", daemon.path, "--for", "pmacct").stdout
    )
    more = f"print_output_file: {out}\nprint_output_file_append: true\nlogfile: {log}\n"
    (tmp_path / "nfacctd.conf").write_text(blocks["text"].replace("time: 10", "time: 1") + more)
    with running("nfacctd", "-f", "nfacctd.conf", cwd=tmp_path) as process:
        try:
            wait_for(lambda: log.exists() and "waiting for NetFlow" in log.read_text())
            daemon.start().send(TELOSB, telosb(1, 23.5))
            wait_for(lambda: any(expected.items() <= row.items() for row in rows()), 30)
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(30)
