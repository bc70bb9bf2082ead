"""Real SCTP and real 6LoWPAN. CI runs these under tools/guest-kernel."""

import contextlib
import os
import socket
import struct
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest

from tests.support.collectors import Collector
from tests.support.dtls import Authority, s_client, start_secure, talking
from tests.support.exporter import ipfix, numbers, template_set
from tests.support.messages import IRIS, PAIR, data, template
from tests.support.tools import ROOT, dropping, free_port, output_of, wait_for, without

SCTP_RECVRCVINFO, SCTP_SNDINFO = 32, 2


def sctp_socket(family=socket.AF_INET):
    return socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_SCTP)


def has_sctp():
    with contextlib.suppress(OSError), sctp_socket():
        return True
    return False


pytestmark = [
    pytest.mark.kernel,
    pytest.mark.timeout(400),
    pytest.mark.skipif(
        not has_sctp(), reason="this kernel has no SCTP; run under tools/guest-kernel"
    ),
]
in_guest = pytest.mark.skipif(
    not Path("/sys/module/mac802154_hwsim").exists() or os.geteuid() != 0,
    reason="this needs the radios and the throw-away network of tools/guest-kernel",
)


@pytest.fixture(params=["installed", "stdlib"])
def start(request, start, tmp_path):
    """Each test runs with what is installed, and again with what 32-bit ARM has."""
    if request.param == "installed":
        return start
    return partial(start, environment=without(tmp_path, "sctp", "uvloop"))


class SctpCollector(Collector):
    """On the kernel's socket alone, without pysctp."""

    def __init__(self, host="127.0.0.1", streams=10, **options):
        super().__init__(**options)
        self.port, self.reads, self.stalled = free_port(), [], False
        self.url = f"sctp://127.0.0.1:{self.port}"
        self.server = sctp_socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self.server.setsockopt(
            socket.IPPROTO_SCTP, 2, struct.pack("4H", 1, streams, 0, 0)
        )  # SCTP_INITMSG
        self.server.setsockopt(socket.IPPROTO_SCTP, SCTP_RECVRCVINFO, 1)
        self.server.bind((host, self.port))
        self.server.listen()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while True:
            self.connection, self._ending = self.server.accept()[0], None
            self.connection.setsockopt(socket.IPPROTO_SCTP, SCTP_RECVRCVINFO, 1)
            self.connection.settimeout(0.05)
            self.streams.append([])
            with self.connection, contextlib.suppress(ConnectionError):
                while not self._ending and self._read():
                    pass
                if self._ending == "abort":
                    self.connection.setsockopt(
                        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                    )

    def _read(self):
        if self.stalled:
            return time.sleep(0.02) or True
        try:
            octets, control, flags, _ = self.connection.recvmsg(65536, 256)
        except TimeoutError:
            return True
        if octets:
            stream, _, _, ppid = struct.unpack_from("HHHI", control[0][2])
            self.reads.append((stream, ppid, flags, octets))
            self.streams[-1].append(octets)
        return bool(octets)

    def end(self, how):
        count, self._ending = len(self.streams), how
        wait_for(lambda: len(self.streams) > count)


def test_each_send_is_one_message_and_a_domain_stays_on_its_stream(start):
    collector = SctpCollector(streams=4)
    meters = [{"match": f"127.0.1.{n}", "observation_domain": n} for n in range(1, 9)]
    daemon = start({"url": collector, "streams": 6}, meters=meters)
    for meter in range(1, 9):
        daemon.send(template(), data(1), data(2), template(PAIR), data(3, b"abcde"), meter=meter)
    collector.wait(24)
    for stream, ppid, flags, octets in collector.reads:
        assert (ppid, flags & socket.MSG_EOR, int.from_bytes(octets[2:4])) == (
            0,
            socket.MSG_EOR,
            len(octets),
        )
        assert stream == int.from_bytes(octets[12:16]) % 4  # the collector granted four
    assert collector.sessions[0].events.count(("withdrawal", 256)) == 8


def test_a_concentrator_keeps_all_meters_on_one_stream(start):
    collector = SctpCollector()
    meters = [{"match": f"127.0.1.{n}", "observation_domain": n} for n in (1, 2)]
    keys = {"format": "tinyipfix", "concentrate": True, "streams": 4}
    daemon = start({"url": collector} | keys, meters=meters)
    daemon.send(template(), data(1))
    daemon.send(template(PAIR), data(1, b"abcde"), meter=2)
    wait_for(lambda: len(collector.reads) == 4)
    assert {stream for stream, *_ in collector.reads} == {0}


def test_an_orderly_end_repeats_nothing_and_an_abort_loses_nothing(start):
    collector = SctpCollector()
    daemon = start(collector)
    daemon.send(template(), data(1))
    collector.wait(1)
    daemon.wait_delivered()
    collector.end("shutdown")
    daemon.send(data(2))
    daemon.stop()
    daemon.start().send(data(3))
    assert [record.number for record in collector.wait(3)] == [1, 2, 3]
    collector.stalled = True
    time.sleep(0.2)
    daemon.send_numbers(50, 60_000)
    assert daemon.output()["backlogRecords"] > 0  # written is not delivered
    collector.end("abort")
    collector.stalled = False
    wait_for(lambda: set(collector.numbers) == {1, 2, 3, *range(50, 60_000)})


@in_guest
@pytest.mark.needs("nft")
def test_pr_sctp_gives_up_on_data_but_never_on_a_template(start):
    collector = SctpCollector(check_sequence=False)
    daemon = start({"url": collector, "lifetime": "100ms"})
    wait_for(lambda: collector.streams)
    with dropping(f"sctp dport {collector.port}"):
        daemon.send(template(), data(1))
        daemon.wait_received(2)
        time.sleep(1)
    wait_for(lambda: collector.reads)
    daemon.send(data(2))
    assert ([record.number for record in collector.wait(1)], collector.sessions[0].gap) == ([2], 1)


def test_multi_homing_binds_the_local_addresses(start):
    collector = SctpCollector(host="127.0.0.3")
    output = {
        "url": f"sctp://127.0.0.3:{collector.port}",
        "remote_addresses": ["127.0.0.2"],
        "local_addresses": ["127.0.0.4", "127.0.0.5"],
    }
    start(output).send(template(), data(1))
    collector.wait(1)
    associations = Path("/proc/net/sctp/assocs").read_text().replace("*", "")
    assert "127.0.0.4 127.0.0.5 <-> 127.0.0.3" in " ".join(associations.split())


@in_guest
@pytest.mark.needs("nft")
def test_multi_homing_connects_through_the_second_address_when_the_first_is_dead(start):
    collector = SctpCollector(host="127.0.0.3")
    with dropping("ip daddr 127.0.0.2"):
        start(
            {"url": f"sctp://127.0.0.2:{collector.port}", "remote_addresses": ["127.0.0.3"]}
        ).send(template(), data(1))
        assert collector.wait(1)[0].number == 1


def test_multi_homing_takes_addresses_of_both_families(start):
    collector = SctpCollector(host="::1")
    output = {"url": f"sctp://[::1]:{collector.port}", "remote_addresses": ["127.0.0.2"]}
    plain, local = SctpCollector(), {"local_addresses": ["127.0.0.4", "::1"]}
    start(output | local, {"url": plain} | local).send(template(), data(1))
    assert collector.wait(1)[0].number == plain.wait(1)[0].number == 1


def test_the_sctp_listener_reads_messages_however_they_are_bundled(start, collector):
    port = free_port()
    daemon = start(collector, listeners=[{"url": f"sctp://[::]:{port}", "keepalive": "7s"}])
    with sctp_socket() as meter:
        meter.connect(("127.0.0.1", port))
        for octets in (template() + data(1), data(2)[:4], data(2)[4:]):
            meter.send(octets)
        assert [record.number for record in collector.wait(2)] == [1, 2]
        rows = [line.split() for line in Path("/proc/net/sctp/assocs").read_text().splitlines()[1:]]
        heartbeat = {row[11] == str(port): int(row[-11]) for row in rows if str(port) in row[11:13]}
        assert heartbeat[True] * 30 == heartbeat[False] * 7  # in jiffies; the default is 30 s
    assert daemon.ask("meters")[0]["key"] == "127.0.0.1"


def test_two_mediators_chained_over_sctp_give_the_records_of_one(start, collector):
    port = free_port()
    start(
        collector,
        listeners=[{"url": f"sctp://127.0.0.1:{port}", "identify_by": "address_and_port"}],
    )
    first = start({"url": f"sctp://127.0.0.1:{port}", "format": "tinyipfix"})
    first.send(*IRIS)
    first.send(template(), data(1), meter=2)
    records = collector.wait(2)
    assert {record.octets for record in records} == {IRIS[1][3:], b"\0\0\0\1"}
    assert records[0].domain != records[1].domain


@pytest.fixture(scope="module")
def border():
    return output_of(ROOT / "tools/lowpan-link").strip()


@in_guest
def test_a_motes_bytes_cross_6lowpan_and_leave_as_ipfix_over_sctp(start, border):
    collector = SctpCollector()
    daemon = start(collector, listener={"url": f"udp://[{border}%lowpan0]:4739"})
    # 40 records do not fit one 127-octet radio frame, so 6LoWPAN must fragment them.
    long = (0x0800 | 403).to_bytes(2) + b"\2" + IRIS[1][3:] * 40
    mote = f"""
import socket, time
radio = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
for message in {(*IRIS, long)!r}:
    radio.sendto(message, ({border!r}, 4739, 0, socket.if_nametoindex("lowpan0")))
    time.sleep(0.5)
"""
    output_of("ip", "netns", "exec", "mote", sys.executable, "-c", mote)
    assert [record.octets for record in collector.wait(41)] == [IRIS[1][3:]] * 41
    (key,) = (meter["key"] for meter in daemon.ask("meters"))
    assert key.endswith("%lowpan0")
    assert list(collector.sessions[0].addresses().values()) == [
        socket.inet_pton(socket.AF_INET6, key.split("%")[0])
    ]


@in_guest
@pytest.mark.parametrize("suite", ["PSK-AES128-CCM8", "ECDHE-ECDSA-AES128-CCM8"])
def test_a_handshake_crosses_6lowpan_where_4_in_13_datagrams_are_lost(
    start, collector, border, tmp_path, suite
):
    ca = Authority(tmp_path)
    keys = {"url": "dtls://[::]", "tls": ca.tls()}
    daemon = start_secure(start, tmp_path, collector, listener=keys)
    options = "-cipher", suite, "-cert", ca.issue("mote1"), "-mtu", 300
    mote = s_client(4740, *options, name="mote1", host=f"[{border}%lowpan0]")
    with (
        dropping("udp dport 4740 numgen inc mod 13 { 1, 4, 8, 10 }"),
        dropping("udp sport 4740 numgen inc mod 13 { 1, 4, 8, 10 }", namespace="mote"),
        talking("ip", "netns", "exec", "mote", *mote, log=tmp_path / "log") as radio,
    ):
        (opened,) = wait_for(lambda: daemon.log("session opened"), 150)
        wait_for(
            lambda: radio.write(template() + data(1)) and not time.sleep(1) and collector.records,
            150,
        )
    assert (opened["meter"], opened["suite"]) == ("id:mote1", suite)
    assert opened["address"].endswith("%lowpan0") and collector.numbers[0] == 1


def test_a_collector_that_does_not_read_for_a_while_keeps_its_association(start):
    collector = SctpCollector()
    collector.stalled = True
    daemon = start({"url": collector, "timeout": "3s"})
    daemon.send(template())
    daemon.send_numbers(0, 60_000)
    wait_for(lambda: "makes no progress" in daemon.problems())
    time.sleep(15)
    collector.stalled = False
    assert [record.number for record in collector.wait(60_000)] == list(range(60_000))
    assert daemon.output()["sessions"] == 1


def test_the_sctp_listener_takes_ipfix_on_several_streams(start, collector):
    port = free_port()
    start(collector, listener={"url": f"sctp://127.0.0.1:{port}", "protocol": "ipfix"})
    with sctp_socket() as sock:
        sock.connect(("127.0.0.1", port))
        for stream, sets in enumerate([(template_set(), numbers(1)), (numbers(2, 3),)]):
            info = socket.IPPROTO_SCTP, SCTP_SNDINFO, struct.pack("HHIIi", stream, 0, 0, 0, 0)
            sock.sendmsg([ipfix(*sets)], [info])
        assert [each.number for each in collector.wait(3)] == [1, 2, 3]
