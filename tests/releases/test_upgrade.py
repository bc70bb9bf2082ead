"""What a release has stored, today's code delivers."""

import json
import socket
import struct

import pytest

from tests.support.messages import COUNT, DIALECTS, PAIR, dtpdia, in_dialect, template
from tests.support.tools import COMMAND, free_port, wait_for

pytestmark = [pytest.mark.release, pytest.mark.timeout(900)]

BACKLOG = 20_000


def lines(collector):
    return [json.loads(line) for line in collector.octets.split(b"\n")[:-1]]


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_meters_held_data_and_a_backlog_from_a_release_are_all_delivered(released, start, tcp, end):
    binary, text, witness, port = tcp(listening=False), tcp(listening=False), tcp(), free_port()
    outputs = binary, {"url": text, "format": "json"}, {"url": witness, "format": "json"}
    daemon = start(*outputs, command=released, wait=False)
    daemon.config["listeners"].append({"url": f"udp://127.0.0.1:{port}", "protocol": "dtpdia"})
    daemon.config["meters"] = [{"match": "127.0.1.1", "name": "cellar", "observation_domain": 17}]
    daemon.start()
    for meter, dialect in enumerate(DIALECTS, 1):
        daemon.send(*in_dialect(dialect, PAIR, b"old-%d" % meter), meter=meter)
        daemon.send(in_dialect(dialect, COUNT, b"hld%d" % meter)[1], meter=10 + meter)
    daemon.send(template(), meter=5)
    daemon.wait_received(13)
    with socket.socket(type=socket.SOCK_DGRAM) as instrument:
        instrument.sendto(dtpdia(1, struct.pack(">i", 235)), ("127.0.0.1", port))
    daemon.wait_received(14)
    daemon.send_numbers(0, BACKLOG, meter=5)
    daemon.wait_stored(14 + BACKLOG // 50)
    wait_for(lambda: witness.octets.count(b"\n") == BACKLOG + 5)
    as_released, meters = lines(witness), daemon.ask("meters")
    getattr(daemon, end)()

    daemon.command = COMMAND
    daemon.start()
    kept = ("meter", "observationDomainId", "dialect", "templates", "held")
    before, after = (
        {row["key"]: [row[key] for key in kept] for row in rows}
        for rows in (meters, daemon.ask("meters"))
    )
    assert (len(after), after) == (10, before)
    for meter, dialect in enumerate(DIALECTS, 1):
        daemon.send(in_dialect(dialect, PAIR, b"new-%d" % meter, 2)[1], meter=meter)
        daemon.send(in_dialect(dialect, COUNT, b"")[0], meter=10 + meter)
    binary.start()
    text.start()
    records = binary.wait(BACKLOG + 13)
    wait_for(lambda: text.octets.count(b"\n") == BACKLOG + 13)
    assert lines(text)[: BACKLOG + 5] == as_released
    assert [record.octets for record in records[:4]] == [b"old-1", b"old-2", b"old-3", b"old-4"]
    assert struct.pack("!d", 23.5) in records[4].values
    assert [record.number for record in records[5:-8]] == list(range(BACKLOG))
    assert [record.octets for record in records[-8:]] == [
        each % meter for meter in (1, 2, 3, 4) for each in (b"new-%d", b"hld%d")
    ]
    assert [record.domain for record in records[-8::2]] == [record.domain for record in records[:4]]
    assert [output["missedRecords"] for output in daemon.status()["outputs"]] == [0, 0, 0]
