"""Both exporters on the machines that they are for, from a profile to the daemon's readings."""

import json
import re
import shutil
import subprocess
import sys
import urllib.request

import pytest
import yaml

from tests.support.tools import ROOT, cli, output_of, running, wait_for

HERE, C, PYTHON = ROOT / "tests/exporter", ROOT / "firmware/c", ROOT / "firmware/micropython"
STRICT = "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror", "-Os"
AVR = "avr-gcc", "-mmcu=atmega1281", "-std=c99", *STRICT
M0 = "arm-none-eabi-gcc", "-mcpu=cortex-m0", "-mthumb", "-ffreestanding", "-std=c99", *STRICT
MANUAL = (ROOT / "docs/exporter.md").read_text()

# RFC 8272 figures 7 to 15. Each starts with E1, E2, SetID Lookup and Length; the Sequence Number;
# any Ext. SetID; then the Set ID and Length.
TEMPLATE = "020c 8001 8001 0002 00007ed9"  # ID 128, one field: enterprise bit and 1, 2 octets, PEN
EXPECTED = [
    f"040f 00 {TEMPLATE}",
    "080f 01 800c fffe ffff 0000 0001 0002",  # the frame of 15 octets is full
    "080f 02 800c 0003 0004 0005 0006 0007",
    f"040f 03 {TEMPLATE}",  # after two messages
    "0807 04 8004 0008",
    "4434 0000 0230 ff06 8002 0006 00007ed9 8003 0004 00007ed9 8004 0001 00007ed9"
    " 8005 0004 00007ed9 8006 0003 00007ed9 0008 0004",
    "fc1d 0001 ff ff18 fedcba987654 3fc00000 02 61620000 800000 c0000207",
]


def table(folder, language):
    path = folder / {"c": "probe.h", "micropython": "probe.py"}[language]
    path.write_text(cli("elements", "--config", HERE / "gateway.yaml", "--for", language).stdout)
    return path


def said_by(*command, **options):
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.run(
        list(map(str, command)), text=True, timeout=60, check=True, **options
    ).stdout


def build(folder, *compiler):
    sources = HERE / "mote.c", C / "tinyipfix.c"
    output_of(*compiler, "-I", C, "-I", table(folder, "c").parent, *sources, "-o", folder / "mote")
    return folder / "mote"


def on_avr(folder):
    return said_by("simavr", "--mcu", "atmega1281", "--freq", 8_000_000, build(folder, *AVR))


def on_cortex_m0(folder):
    (folder / "link").write_text(
        "SECTIONS { .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } }"
    )
    program = build(folder, *M0, "-nostdlib", "-T", folder / "link")
    qemu = "qemu-system-arm -M microbit -semihosting -nographic -nic none -kernel"
    return said_by(*qemu.split(), program)


def on_python(folder, program="micropython"):
    table(folder, "micropython")
    for path in (HERE / "mote.py", PYTHON / "tinyipfix.py"):
        shutil.copy(path, folder)
    return said_by(program, folder / "mote.py")


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(on_avr, marks=pytest.mark.needs("avr-gcc", "simavr")),
        pytest.param(on_cortex_m0, marks=pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")),
        pytest.param(on_python, marks=pytest.mark.needs("micropython")),
        pytest.param(lambda folder: on_python(folder, sys.executable), id="on_cpython"),
    ],
)
def test_a_mote_sends_the_octets_of_rfc_8272_and_the_daemon_reads_its_values(start, tmp_path, run):
    *messages, end = map(bytes.fromhex, re.findall(r"<([0-9a-f]*)>", run(tmp_path)))
    assert messages == list(map(bytes.fromhex, EXPECTED)) and not end
    profiles = yaml.safe_load((HERE / "gateway.yaml").read_text())["profiles"]
    daemon = start(
        "stdout:", profiles=profiles, meters=[{"match": "127.0.1.1", "profile": "probe"}]
    )
    daemon.send(*messages[:5])
    daemon.wait_received(5)
    (meter,) = daemon.ask("meters")
    assert (meter["dialect"], meter["radio"]["lost"]) == ("rfc8272", 0)
    daemon.send(*messages[5:])
    daemon.wait_received(7)
    assert daemon.ask("meters")[0]["dialect"] == "rfc8272" and not daemon.problems()
    daemon.stop()
    *usual, rare = map(json.loads, (daemon.folder / "stdout").read_text().splitlines())
    assert [each["readings"]["temperature"]["value"] for each in usual] == [
        n / 100 for n in range(-2, 9)
    ]
    assert (rare["templateId"], rare["fields"]) == (
        383,
        {
            "energy": 0xFEDCBA987654,
            "level": 1.5,
            "is-open": False,
            "label": "ab",
            "long": -8388608,
            "sourceIPv4Address": "192.0.2.7",
        },
    )


@pytest.mark.parametrize(
    ("compiler", "row"),
    [
        pytest.param(AVR, "ATmega1281", marks=pytest.mark.needs("avr-gcc")),
        pytest.param(M0, "Cortex-M0", marks=pytest.mark.needs("arm-none-eabi-gcc")),
    ],
)
def test_the_c_is_under_1_kib_and_has_no_state_or_dependency(tmp_path, compiler, row):
    output_of(*compiler, "-c", C / "tinyipfix.c", "-o", made := tmp_path / "tinyipfix.o")
    tools = compiler[0].removesuffix("gcc")
    code, data, zeros = map(int, output_of(f"{tools}size", made).split()[6:9])
    assert code <= 1024 and (data, zeros) == (0, 0)
    assert not output_of(f"{tools}nm", "--undefined-only", made)
    stated = int(re.search(rf"{row}.*?\| (\d+) octets", MANUAL)[1])
    assert code == pytest.approx(stated, rel=0.05)  # compilers differ


@pytest.mark.needs("c++")
def test_the_header_and_the_exporter_serve_an_arduinos_c_plus_plus(tmp_path):
    (tmp_path / "sketch.cpp").write_text(
        '#include "probe.h"\n'
        "static int sent(void *, const uint8_t *, size_t) { return 0; }\n"
        "int main() { uint8_t frame[64]; tinyipfix_exporter e; probe_record r = {1};\n"
        "tinyipfix_template t = PROBE_TEMPLATE; tinyipfix_init(&e, frame, 64, 1, 8, sent, 0);\n"
        "return probe_add(&e, &t, &r); }\n"
    )
    table(tmp_path, "c")
    output_of("cc", "-std=c99", *STRICT, "-c", C / "tinyipfix.c", cwd=tmp_path)
    output_of("c++", *STRICT, "-I", C, "sketch.cpp", "tinyipfix.o", cwd=tmp_path)
    output_of(tmp_path / "a.out")


@pytest.mark.namespace
@pytest.mark.needs("cc", "micropython")
def test_the_manual_leads_from_a_profile_to_the_status_page(tmp_path):
    shutil.copytree(ROOT / "firmware", tmp_path / "firmware")
    (tmp_path / "tinyipfix-mediator").write_text(
        f'#!/bin/sh\nexec {sys.executable} -m mediator "$@"'
    )
    (tmp_path / "tinyipfix-mediator").chmod(0o755)
    own = f"export PATH={tmp_path}:$PATH STATE_DIRECTORY={tmp_path}/state; cd {tmp_path};"
    daemon, *meters = re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)

    def latest():
        with urllib.request.urlopen("http://127.0.0.1:9739/api/meter?key=127.0.0.1") as answer:
            return [each["value"] for each in json.load(answer)["readings"]]

    with (
        open(tmp_path / "log", "w") as log,
        running("sh", "-c", f"{own} exec {daemon}", stderr=log),
    ):
        wait_for(lambda: "ready" in (tmp_path / "log").read_text())
        for script, values in zip(meters, ([21.52, 45.5], [18.27, 60]), strict=True):
            output_of("sh", "-ec", own + script)
            wait_for(lambda values=values: latest() == values)
