"""How fast each transport empties a backlog, counted at the receiving end."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from bench.processes import LeftOutError, running, wait_for
from bench.receivers import RECEIVERS, has_sctp
from bench.rig import ROOT, Setup, rig
from bench.table import Row, Table
from mediator.daemon.control_client import ask

_METERS, _RECORDS, _SECONDS = 1000, 1_000_000, 10
_RATE = "Records a second"
_SLOW_TO_ASK = "kafka", "postgresql"
"""Each question takes time from the server."""


def measure(setup: Setup, scheme: str, backlog: Path, records: int) -> Row:
    """The output takes up the backlog because it has the name of the one that left it."""
    with rig(setup) as bench:
        shutil.copytree(backlog, bench.state)
        output, count, stdout = RECEIVERS[scheme](bench, scheme)
        process = bench.mediator(output, stdout=stdout, **bench.profile())
        wait_for(lambda: count() >= 2 * _METERS, 120)
        started, first = ended, last = time.monotonic(), count()
        while last < records and time.monotonic() < started + _SECONDS:
            time.sleep(0.05 if scheme in _SLOW_TO_ASK else 0.005)
            if (now := count()) > last:
                ended, last = time.monotonic(), now
        return {
            "Format": output["format"],
            _RATE: round((last - first) / (ended - started), -2) if last > first else "too few",
            "Records counted": last,
            "Peak memory, MB": process.megabytes(),
        }


def _sctp_in_guest(setup: Setup, backlog: Path, records: int) -> Row:
    """An emulated processor's speed means nothing, so only the ratio is given."""
    home = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    cache = Path(os.environ.get("GUEST_KERNEL_CACHE", home / "tinyipfix-guest-kernel"))
    if not ((cache / "amd64" / "initramfs").exists() and shutil.which("qemu-system-x86_64")):
        raise LeftOutError(
            "this kernel has no SCTP; `tools/guest-kernel true` prepares one that has"
        )
    command = sys.executable, "-m", "bench.drain", setup.tools, setup.checkout, backlog, records
    with running(
        ROOT / "tools" / "guest-kernel", *command, cwd=ROOT, stdout=subprocess.PIPE
    ) as guest:
        said = guest.popen.communicate()[0].decode().strip().rpartition("\n")[2]
    if guest.popen.returncode:
        raise LeftOutError(f"the guest failed: {said}")
    tcp, sctp = json.loads(said)
    ratio = f"{sctp[_RATE] / tcp[_RATE]:.2f} of TCP's, both in an emulated guest"
    return {"Format": sctp["Format"], _RATE: ratio, "Records counted": sctp["Records counted"]}


def drain(setup: Setup, schemes: Sequence[str]) -> Table:
    rows = []
    with rig(setup) as bench:
        process = bench.mediator()
        bench.enrol(_METERS)
        bench.load(_METERS, setup.count(_RECORDS), 50_000)
        time.sleep(2)
        records = next(ask(bench.state, command="status"))["outputs"][0]["backlogRecords"]
        process.stop()
        notes = [
            f"A backlog of {records:,} records from {_METERS:,} meters with a profile, timed for at"
            f" most {_SECONDS} s once all are announced. Each output has its default settings."
        ]
        for scheme in schemes:
            try:
                if scheme == "sctp" and not has_sctp():
                    row = _sctp_in_guest(setup, bench.state, records)
                else:
                    row = measure(setup, scheme, bench.state, records)
            except (LeftOutError, TimeoutError) as error:
                row = {_RATE: "left out"}
                notes.append(f"{scheme} is left out: {error}")
            rows.append({"Transport": scheme, **row})
    return Table("Draining a backlog", rows, notes)


def _as_guest(tools: str, checkout: str, backlog: str, records: str) -> None:
    setup = Setup(Path(tools), Path(checkout))
    print(
        json.dumps([measure(setup, each, Path(backlog), int(records)) for each in ("tcp", "sctp")])
    )


if __name__ == "__main__":
    _as_guest(*sys.argv[1:])
