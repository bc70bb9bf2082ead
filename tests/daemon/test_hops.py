"""Two real gateways with TinyIPFIX between them."""

import socket

import pytest

from tests.support.messages import TELOSB, bulk, data, hexadecimal, telosb, template
from tests.support.tools import free_port, output_of, wait_for

SPLIT = {"match": "127.0.0.1", "split_by": "observationDomainId"}


def test_both_gateways_count_the_radios_loss(start, collector):
    url = f"udp://127.0.0.1:{free_port()}"
    second = start(collector, listener={"url": url, "identify_by": "address_and_port"})
    first = start({"url": url, "format": "tinyipfix"})
    first.send(template(), *map(data, (1, 2, 3, 7, 8, 9, 10)))
    first.send(template(), data(1), template(sequence=2), data(3), data(4), meter=2)
    collector.wait(10)
    for daemon in (first, second):
        assert sorted(row["radio"]["lost"] for row in daemon.ask("meters")) == [0, 3]


@pytest.mark.needs("ipfixDump")
def test_a_concentrated_batch_gives_each_meters_readings_and_address(start, collector, tmp_path):
    url = f"udp://127.0.0.1:{free_port()}"
    second = start(
        {"url": collector, "records": "readings"},
        listener={"url": url},
        meters=[SPLIT | {"profile": "contiki-telosb"}],
    )
    keys = {"concentrate": True, "batch": "300ms", "add_fields": "originalExporterIPv4Address"}
    first = start({"url": url, "format": "tinyipfix"} | keys)
    for meter in range(1, 21):
        first.send(TELOSB, telosb(1, meter), meter=meter)
    collector.wait(40)
    domains = {f"127.0.0.1#{row['observationDomainId']}" for row in first.ask("meters")}
    assert {row["key"] for row in second.ask("meters")} == {"127.0.0.1", *domains}
    assert {r.values[1]: r.values[6] for r in collector.records if b"temperature" in r.values} == {
        hexadecimal(f"00000000000000000000ffff7f0001{meter:02x}"): b"%d.0" % meter
        for meter in range(1, 21)
    }
    (tmp_path / "out").write_bytes(collector.octets)
    shown = output_of("ipfixDump", "--data", "--in", tmp_path / "out").splitlines()
    addresses = [line.split()[-1] for line in shown if "originalExporterIPv4Address" in line]
    assert addresses == [f"127.0.1.{meter}" for meter in range(1, 21)]
    assert first.problems() == second.problems() == ""


@pytest.mark.slow
def test_a_concentrator_loses_nothing_to_a_reset_an_outage_or_a_kill(start, tcp, collector):
    url = f"tcp://127.0.0.1:{(port := free_port())}"
    crashing = tcp(port=port)
    crashing.reset_after = 1500
    first = start({"url": url, "format": "tinyipfix", "concentrate": True, "max_sessions": 1})
    for meter in (1, 2, 3):
        first.send(template(), *map(bulk, range(0, 500, 50)), meter=meter)
    first.wait_received(33)
    wait_for(lambda: len(crashing.streams) > 1)
    first.wait_delivered()
    crashing.hang_up()
    crashing.stop()
    for meter in (1, 2, 3):
        first.send(*map(bulk, range(500, 1000, 50)), meter=meter)
    first.wait_stored(63)
    first.kill()
    second = start(collector, listener={"url": url}, meters=[SPLIT])
    with socket.create_connection(("127.0.0.1", port)) as replay:
        replay.sendall(b"".join(crashing.streams[1]))
    first.start()
    wait_for(lambda: len({(r.domain, r.number) for r in collector.records}) == 3000)
    assert len(second.ask("meters")) == 4
