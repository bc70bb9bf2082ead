"""Programs that we did not write must accept the output."""

import json
import re
import signal
import subprocess

import pytest

from tests.support.captures import ip_packet, pcap
from tests.support.messages import DIALECTS, IRIS, PAIR, bulk, data, in_dialect, template
from tests.support.tools import free_port, output_of, running, wait_for

METERS = [{"match": "127.0.1.9", "profile": "tinyos-iris"}]
FLOW = ((0, 8, 4), (0, 12, 4), (0, 1, 4), (0, 2, 4))


def send_everything(daemon):
    """Returns the number of records."""
    for meter, dialect in enumerate(DIALECTS, 1):
        daemon.send(*in_dialect(dialect, PAIR, b"abcdefghij"), meter=meter)
    daemon.send(template(), bulk(0), bulk(50), meter=5)
    daemon.send(*IRIS, meter=9)
    return 8 + 100 + 1


def dump(path, *flags):
    result = subprocess.run(
        ["ipfixDump", "--in", path, *flags], capture_output=True, text=True, check=True
    )
    assert result.stderr == ""
    return result.stdout


@pytest.mark.needs("ipfixDump")
def test_ipfixdump_reads_the_same_records(start, tmp_path):
    daemon = start({"url": f"file://{tmp_path}/out.ipfix", "address_records": False})
    daemon.send(
        template([(0, 1, 4)]), bulk(0), template([(0, 2, 2), (0, 8, 4)]), data(2, b"\0\7\x0a\0\0\1")
    )
    daemon.stop()
    values = re.findall(r"\(\d+\)\s+(\w+) : (\S+)", dump(tmp_path / "out.ipfix", "--data"))
    counts = [("octetDeltaCount", str(n)) for n in range(50)]
    assert values == [*counts, ("packetDeltaCount", "7"), ("sourceIPv4Address", "10.0.0.1")]


@pytest.mark.needs("ipfixDump")
def test_ipfixdump_learns_our_names_from_the_stream_alone(start, collector, tmp_path):
    daemon = start({"url": collector, "add_fields": ["collectionTimeMilliseconds"]}, meters=METERS)
    count = send_everything(daemon)
    collector.wait(count)
    (tmp_path / "stream").write_bytes(collector.octets)
    text = dump(tmp_path / "stream", "--rfc5610")
    assert re.search(r"/160\)\s+temperature : 501\n", text)
    assert re.search(r"/165\)\s+nodeId : 1024\n", text)
    assert f"{count + 6 + 4} Data Records" in text  # with the address and type records


@pytest.mark.needs("ipfixDump")
def test_a_misused_iana_element_harms_no_collector_and_loses_no_reading(start, tmp_path):
    daemon = start(f"file://{tmp_path}/out.ipfix")
    daemon.send(
        template([(0, 1, 9), (0, 8, 3), (0, 292, 4), (0, 2, 1)]), data(1, b"x" * 16 + b"\7")
    )
    daemon.stop()
    text = dump(tmp_path / "out.ipfix", "--data")
    assert "packetDeltaCount : 7" in text and "(32473/16385)" in text
    assert daemon.log("do not fit their IANA types")[0]["fields"] == "0/1[9] 0/8[3] 0/292[4]"


@pytest.mark.needs("ipfixDump")
def test_each_rotated_file_can_be_read_alone(start, tmp_path):
    daemon = start({"url": f"file://{tmp_path}/files/out.ipfix", "rotate_size": "1KiB"})
    daemon.send(template([(0, 1, 4)]))
    daemon.send_numbers(0, 1000)
    daemon.stop()
    files = sorted((tmp_path / "files").iterdir())
    numbers = [
        int(n)
        for path in files
        for n in re.findall(r"octetDeltaCount : (\d+)", dump(path, "--data"))
    ]
    assert numbers == list(range(1000))
    assert len(files) == 5 and all(path.stat().st_size <= 1024 for path in files)


@pytest.mark.needs("tshark")
def test_tshark_finds_nothing_malformed_and_no_sequence_error(
    start, udp_collector, collector, tmp_path
):
    daemon = start({"url": udp_collector, "template_refresh_messages": 1}, collector, meters=METERS)
    count = send_everything(daemon)
    for each in (udp_collector, collector):
        each.wait(count)
        session = each.sessions[0]

        def tshark(messages, *flags):
            (tmp_path / "out.pcap").write_bytes(
                pcap([ip_packet("10.0.0.1", 4739, m) for m in messages])
            )
            return output_of(
                "tshark", "-r", tmp_path / "out.pcap", "-d", "udp.port==4739,cflow", *flags
            )

        faults = "_ws.malformed || _ws.expert.severity >= warning"
        assert tshark(session.messages, "-Y", faults) == ""
        assert len(
            re.findall(r"^\s+Flow \d+", tshark(session.messages, "-V"), re.MULTILINE)
        ) == count + len(session.options)
    assert "Unexpected flow sequence" in tshark(
        [m for m in session.messages if m[-4:] != (49).to_bytes(4)], "-V"
    )


@pytest.mark.needs("nfacctd")
def test_nfacctd_collects_live_over_udp(start, tmp_path):
    port, out, log = free_port(), tmp_path / "flows.json", tmp_path / "nfacctd.log"
    (tmp_path / "nfacctd.conf").write_text(
        f"nfacctd_ip: 127.0.0.1\nnfacctd_port: {port}\nplugins: print\naggregate: src_host, dst_host\n"
        f"print_output: json\nprint_output_file: {out}\nprint_output_file_append: true\n"
        f"print_refresh_time: 1\nlogfile: {log}\nnfacctd_disable_checks: false\n"
    )
    with running("nfacctd", "-f", tmp_path / "nfacctd.conf") as process:
        wait_for(lambda: log.exists() and "waiting for NetFlow" in log.read_text())
        daemon = start(f"udp://127.0.0.1:{port}")
        for meter, dialect in enumerate(DIALECTS, 1):
            record = (
                bytes([10, 0, 0, meter, 10, 0, 0, 99]) + (100 * meter).to_bytes(4) + (1).to_bytes(4)
            )
            daemon.send(*in_dialect(dialect, FLOW, record), meter=meter)
        wait_for(lambda: out.exists() and out.read_text().count("\n") >= 4)
        process.send_signal(signal.SIGINT)
        process.wait(30)
    flows = {
        (flow["ip_src"], flow["bytes"]) for flow in map(json.loads, out.read_text().splitlines())
    }
    assert flows == {(f"10.0.0.{meter}", 100 * meter) for meter in (1, 2, 3, 4)}
    assert "expecting flow" not in log.read_text()
