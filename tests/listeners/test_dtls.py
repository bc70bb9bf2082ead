"""The dtls:// listener, with OpenSSL's and GnuTLS's clients and with motes that misbehave."""

import datetime
import random
import re
import socket
import struct
import time

import pytest
import trustme

from mediator.dtls.errors import DtlsError
from tests.support.dtls import (
    Authority,
    Mote,
    key_of,
    s_client,
    serial_of,
    start_secure,
    talking,
    write_keys,
)
from tests.support.messages import PAIR, data, template
from tests.support.tools import ROOT, cli, free_port, output_of, shell, wait_for, without

READING = template() + data(1)


def meters(daemon):
    return sorted(each["meter"] for each in daemon.ask("meters"))


def listener(daemon):
    return daemon.status()["listeners"][0]


def dropped(daemon):
    return daemon.status()["messages"]["dropped"]


@pytest.mark.needs("openssl")
def test_openssl_delivers_with_each_suite(start, collector, tmp_path):
    ca = Authority(tmp_path)
    daemon = start_secure(start, tmp_path, collector, listener={"tls": ca.tls()})
    by_cert = "-cert", ca.issue("mote.test"), "-CAfile", ca.path, "-verify_return_error"
    suites = ["AES128-CCM8", "AES128-GCM-SHA256", "AES256-GCM-SHA384"]
    cases = [(f"{kind}-{suite}", kind) for kind in ("PSK", "ECDHE-ECDSA") for suite in suites]
    for number, (suite, kind) in enumerate(cases, 1):
        options = "-cipher", f"{suite}:@SECLEVEL=0", *(() if kind == "PSK" else by_cert)
        command = s_client(daemon.port, *options, name="mote1" if kind == "PSK" else None)
        with talking(*command, log=tmp_path / "log") as mote:
            mote.write(template() + data(number))
            assert collector.wait(number)[-1].number == number
        assert f"Cipher is {suite}" in (tmp_path / "log").read_text()
    assert meters(daemon) == ["id:mote.test", "id:mote1"] and not daemon.problems()


@pytest.mark.needs("gnutls-cli")
def test_gnutls_delivers_with_the_suites_of_rfc_7925(start, collector, tmp_path):
    ca = Authority(tmp_path)
    daemon = start_secure(start, tmp_path, collector, listener={"tls": ca.tls()})
    cert = ca.issue("mote", "192.0.2.1", common_name="Cellar mote")
    by_key = "--pskusername", "mote2", "--pskkey", key_of("mote2").hex()
    by_cert = "--x509certfile", cert, "--x509keyfile", cert, "--x509cafile", ca.path
    for number, (kind, options) in enumerate([("PSK", by_key), ("ECDHE-ECDSA", by_cert)], 1):
        only = f"NORMAL:-KX-ALL:+{kind}:-CIPHER-ALL:+AES-128-CCM-8"
        command = "gnutls-cli", "--udp", "--port", daemon.port, "--priority", only, "127.0.0.1"
        with talking(*command, *options, log=tmp_path / "log") as mote:
            mote.write(READING)
            collector.wait(number)
    assert meters(daemon) == ["id:Cellar%20mote", "id:mote2"]
    opened = daemon.log("session opened")
    assert [line["suite"] for line in opened] == ["PSK-AES128-CCM8", "ECDHE-ECDSA-AES128-CCM8"]
    assert opened[1]["serial"] == serial_of(cert)


@pytest.mark.needs("openssl")
@pytest.mark.parametrize("by", ["key", "certificate"])
def test_a_session_resumes_until_its_credential_is_withdrawn(start, collector, tmp_path, by):
    ca, revoked = Authority(tmp_path), tmp_path / "revoked"
    revoked.touch()
    tls = ca.tls() | {"revoked": str(revoked)}
    daemon = start_secure(start, tmp_path, collector, listener={"tls": tls})
    cert, saved, log = ca.issue("mote1"), tmp_path / "session", tmp_path / "log"

    def client(*options):
        own = ("-cipher", "PSK") if by == "key" else ("-cert", cert)
        name = "mote1" if by == "key" else None
        return talking(*s_client(daemon.port, *own, *options, name=name), log=log)

    with client("-sess_out", saved) as mote:
        mote.write(READING)
        collector.wait(1)
    write_keys(tmp_path / "keys", "mote1", "mote2", "mote3")
    daemon.reload()
    with client("-sess_in", saved) as mote:
        mote.write(data(2))
        collector.wait(2)
    assert "Reused," in log.read_text() and meters(daemon) == ["id:mote1"]
    (tmp_path / "keys").write_text(f"mote1:{key_of('another').hex()}")
    revoked.write_text(f"serial={serial_of(cert)}\n")
    daemon.reload()
    before = listener(daemon)["connectionsClosed"]
    assert before["revoked"] and not listener(daemon)["connections"]
    with client("-sess_in", saved) as mote:
        mote.write(data(3))
        wait_for(lambda: listener(daemon)["connectionsClosed"] != before)
    assert "Reused," not in log.read_text()
    assert collector.numbers == [1, 2] and not listener(daemon)["connections"]


def test_a_meter_is_its_credential_wherever_it_is(start, collector, tmp_path):
    plain, port = free_port(), free_port()
    keys = write_keys(tmp_path / "keys", "mote1", "mote2")
    listeners = [
        {"url": f"udp://[::]:{plain}"},
        {"url": f"dtls://[::]:{port}", "psk_file": keys},
    ]
    daemon = start(collector, listeners=listeners, meters=[{"match": "id:mote1", "name": "cellar"}])
    Mote(port).shake().send(READING)
    collector.wait(1)
    daemon.port = plain
    daemon.send(template(PAIR))  # from the same address
    Mote(port, "mote2").shake().send(template(PAIR))
    daemon.wait_stored(4)
    daemon.stop()
    daemon.start()
    Mote(port, meter=2, to="127.0.0.9").shake().send(data(2))  # the answers come from there too
    first, second = collector.wait(2)
    assert (second.number, second.domain) == (2, first.domain)
    assert meters(daemon) == ["127.0.1.1", "cellar", "id:mote2"]


def test_a_mote_may_reboot_on_its_port_and_an_impostor_there_ends_nothing(
    start, collector, tmp_path
):
    daemon = start_secure(start, tmp_path, collector)
    first = Mote(daemon.port).shake().send(READING)
    second = Mote(daemon.port, sock=first.sock).shake().send(data(2))
    impostor = Mote(daemon.port, key=bytes(16), sock=first.sock)
    wait_for(lambda: impostor.step() or daemon.log("connection closed"))
    for datagram in first.sent + second.sent:
        first.sock.send(datagram)
    second.send(data(3))
    assert [record.number for record in collector.wait(3)] == [1, 2, 3]
    assert listener(daemon)["connections"] == 1


def test_what_is_refused_is_counted_by_reason_and_harms_no_session(start, collector, tmp_path):
    daemon = start_secure(start, tmp_path, collector)
    mote = Mote(daemon.port).shake()
    mote.sock.send(sealed := mote.seal(READING))
    for name in ("nobody\n", key_of("mote2").hex()):
        with pytest.raises(DtlsError, match="decrypt error"):
            Mote(daemon.port, name, meter=len(name)).shake()
    assert listener(daemon)["connectionsClosed"] == {"unknown_identity": 2}
    noise = random.Random(1)
    forged = [
        struct.pack("!BHHHIH", kind, 0xFEFD, 1, 0, 900, size) + noise.randbytes(size)
        for kind in range(20, 24)
        for size in (1, 2, 8, 15, 16, 17, 40, 1000)
    ]
    clear_alert = struct.pack("!BHHHIH", 21, 0xFEFD, 0, 0, 900, 2) + b"\2\x28"
    for datagram in (sealed, sealed, READING, b"", *forged, clear_alert):
        mote.sock.send(datagram)
    daemon.send(sealed, meter=3)
    mote.send(data(2))
    assert [record.number for record in collector.wait(2)] == [1, 2]
    assert dropped(daemon) == {"replay": 2, "not_dtls": 2, "bad_record": 32, "no_session": 1}
    assert not daemon.problems() and len(daemon.log("message dropped")) == 4

    wrong = Mote(daemon.port, "mote2", key=bytes(16), meter=4)
    problems = wait_for(lambda: wrong.step() or daemon.problems())
    assert "wrong_key: from id:mote2: a meter at 127.0.1.4 has this identity" in problems
    daemon.stop()
    kept = b"".join(path.read_bytes() for path in daemon.folder.rglob("*") if path.is_file())
    for key in map(key_of, ("mote1", "mote2")):
        assert key not in kept and key.hex().encode() not in kept
    assert mote.is_told_to_go()


def test_a_meter_that_goes_on_after_a_crash_degrades_health(start, collector, tmp_path):
    daemon = start_secure(start, tmp_path, collector)
    mote = Mote(daemon.port).shake().send(READING)
    collector.wait(1)
    daemon.kill()
    daemon.start()
    mote.send(data(2), data(3))
    wait_for(lambda: "must shake hands again" in daemon.problems())


def test_certificates_that_are_refused_say_why(start, collector, tmp_path):
    ca, other = Authority(tmp_path), Authority(tmp_path, "other")
    daemon = start_secure(start, tmp_path, collector, listener={"tls": ca.tls()})
    past = datetime.datetime(2020, 1, 1)
    cases = {
        "its authority is not in tls.ca": other.issue("stranger.test"),
        "itself in tls.ca": ca.child("signer").issue("victim.test"),
        "has expired": ca.issue("old.test", not_after=past),
        "has no DNS name": ca.issue("nameless", "192.0.2.1"),
    }
    for number, (cause, cert) in enumerate(cases.items(), 1):
        with pytest.raises(DtlsError):
            Mote(daemon.port, cert=cert, meter=number).shake().send(READING).recv()
        line = wait_for(lambda n=number: daemon.log("connection closed")[n - 1 :])[0]
        assert line["reason"] == "certificate_refused" and cause in line["cause"]
    ca.path.write_bytes((tmp_path / "signer.pem").read_bytes() + ca.path.read_bytes())
    daemon.reload()
    Mote(daemon.port, cert=cases["itself in tls.ca"]).shake()
    Mote(daemon.port, cert=ca.issue("rsa.test", key_type=trustme.KeyType.RSA)).shake().send(READING)
    collector.wait(1)
    assert meters(daemon) == ["id:rsa.test"]


def test_keys_are_added_and_revoked_by_a_reload_whatever_else_is_wrong(start, collector, tmp_path):
    ca = Authority(tmp_path)
    daemon = start_secure(start, tmp_path, collector, listener={"tls": ca.tls()})
    one, two = (Mote(daemon.port, name).shake() for name in ("mote1", "mote2"))
    write_keys(tmp_path / "keys", "mote2", "mote3")
    daemon.reload()
    assert one.is_told_to_go()
    one.send(template() + data(99))
    three = Mote(daemon.port, "mote3").shake().send(READING)
    collector.wait(1)

    (tmp_path / "keys").unlink()
    daemon.reload()
    assert "still uses its old certificate or keys: No such file" in daemon.problems()
    two.send(template() + data(2))
    collector.wait(2)

    write_keys(tmp_path / "keys", "mote2")
    (tmp_path / "gateway.pem").write_text("half a file")
    daemon.path.write_text("listeners: [")
    daemon.reload(write=False)
    assert three.is_told_to_go()
    with pytest.raises(DtlsError):
        Mote(daemon.port, "mote3").shake().send(data(98)).recv()
    two.send(data(3))
    assert [record.number for record in collector.wait(3)] == [1, 2, 3]
    ca.tls()
    daemon.reload()
    assert not daemon.problems()


def test_sessions_outlast_a_new_certificate_but_not_their_authority(start, collector, tmp_path):
    ca, other = Authority(tmp_path), Authority(tmp_path, "other")
    daemon = start_secure(start, tmp_path, collector, listener={"tls": ca.tls()})
    by_key, by_cert = Mote(daemon.port).shake(), Mote(daemon.port, cert=ca.issue("a.test")).shake()
    ca.tls()
    ca.path.write_bytes(other.path.read_bytes() + ca.path.read_bytes())
    daemon.reload()
    by_cert.send(READING)
    collector.wait(1)
    changed = Mote(daemon.port, cert=other.issue("b.test")).shake()
    ca.path.write_bytes(other.path.read_bytes())
    daemon.reload()
    assert by_cert.is_told_to_go()
    by_key.send(READING)
    changed.send(READING)
    collector.wait(3)


def test_nothing_is_kept_before_a_cookie_and_the_limits_hold(start, collector, tmp_path):
    names = [f"mote{n}" for n in range(1, 5)]
    limits = {"sessions": 2, "handshakes": 3}
    daemon = start_secure(start, tmp_path, collector, names=names, limits=limits)
    slow = Mote(daemon.port, meter=9)
    slow.step(30)
    slow.step(30)
    for _ in range(20):
        (stranger := Mote(daemon.port, meter=2)).connection.shake()
        stranger.flush()
        assert len(stranger.sock.recv(2000)) < len(stranger.sent[0])  # so it amplifies nothing
    assert not listener(daemon)["connectionsClosed"]
    for _ in range(10):
        (stranger := Mote(daemon.port, meter=2)).step(30)
        stranger.step(30)
    assert listener(daemon)["connectionsClosed"] == {"handshake_limit": 8}
    one, two = slow.shake(), Mote(daemon.port, "mote2").shake()
    one.send(READING)
    collector.wait(1)
    Mote(daemon.port, "mote3").shake()
    assert two.is_told_to_go() and listener(daemon)["connections"] == 2
    assert "session_limit: from id:mote2" in daemon.problems()


def test_allow_and_identify_by_address_apply(start, collector, tmp_path):
    keys = {"allow": "127.0.1.1", "identify_by": "address"}
    daemon = start_secure(start, tmp_path, collector, listener=keys)
    with pytest.raises(TimeoutError):
        Mote(daemon.port, meter=2).shake(1)
    Mote(daemon.port).shake().send(READING)
    collector.wait(1)
    assert meters(daemon) == ["127.0.1.1"] and dropped(daemon) == {"not_allowed": 1}


@pytest.mark.namespace
@pytest.mark.slow
def test_sessions_outlast_their_interface(start, collector, tmp_path):
    make = "ip link add radio type veth peer name far; ip link set radio up; ip link set far up;"
    make += "ip address add 192.0.2.1/24 dev radio"
    shell(make)
    daemon = start_secure(start, tmp_path, collector, listener={"url": "dtls://192.0.2.1"})
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.connect(("192.0.2.1", 4740))
    mote = Mote(4740, sock=sock).shake().send(READING)
    collector.wait(1)
    shell("ip link delete radio")
    wait_for(lambda: listener(daemon)["state"] == "down")
    shell(make)
    wait_for(lambda: listener(daemon)["state"] == "listening")
    mote.send(data(2))
    assert collector.wait(2)[1].number == 2


@pytest.mark.slow
def test_ten_thousand_sessions_fit_in_500_mb(start, collector, tmp_path):
    names = [f"mote{n}" for n in range(10_000)]
    daemon = start_secure(start, tmp_path, collector, names=names)
    for number, name in enumerate(names):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((f"127.2.{number // 200}.{number % 200 + 1}", 0))
            sock.connect(("127.0.0.1", daemon.port))
            Mote(daemon.port, name, sock=sock).shake().send(template() + data(number))
    assert len(collector.wait(10_000)) == listener(daemon)["connections"] == 10_000
    with open(f"/proc/{daemon.process.pid}/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(f"peak: {peak} KiB")
    assert peak * 1024 <= 500e6


def test_a_flood_of_hellos_harms_no_plain_listener_and_no_session(start, collector, tmp_path):
    plain, port = free_port(), free_port()
    listeners = [
        {"url": f"udp://[::]:{plain}"},
        {"url": f"dtls://[::]:{port}", "psk_file": write_keys(tmp_path / "keys", "mote1")},
    ]
    daemon = start(collector, listeners=listeners)
    daemon.port, mote, flood = plain, Mote(port).shake(), Mote(port, meter=2)
    flood.connection.shake()
    (hello,) = flood.connection.datagrams()
    daemon.send(template())
    for number in range(1000):
        for _ in range(100):
            flood.sock.send(hello)
        daemon.send(data(number))
        time.sleep(0.001)
    assert [record.number for record in collector.wait(1000)] == list(range(1000))
    Mote(port, meter=3).shake()  # by when the flood has left that listener's own buffer
    mote.send(template() + data(1000))
    assert collector.wait(1001)[-1].number == 1000
    assert len(daemon.log("connection closed")) <= 2 and not listener(daemon)["kernelDrops"]


def test_check_says_what_is_wrong_and_repeats_no_key(tmp_path):
    def check(listener, **more):
        config = {"listeners": listener, "outputs": [{"name": "out", "url": "stdout:"}]} | more
        (tmp_path / "config.yaml").write_text(repr(config))
        result = cli("check", "--config", tmp_path / "config.yaml")
        assert secret not in result.stdout + result.stderr
        return result.returncode, result.stdout + result.stderr

    secret, own = key_of("mote1").hex(), Authority(tmp_path).tls()
    (tmp_path / "keys").write_text(f"mote1:{secret}\nmote2 {secret}\n")
    (tmp_path / "keys").chmod(0o644)
    code, text = check([{"url": "dtls://[::]", "psk_file": "keys"}])
    assert code == 0 and "can read this key file" in text and "line 2 is left out" in text
    write_keys(tmp_path / "keys", "mote1")
    assert "warning" not in check([{"url": "coaps://[::]", "psk_file": "keys"}])[1]
    (tmp_path / "gateway.pem").chmod(0o644)
    outputs = [{"name": "out", "url": "dtls://127.0.0.1", "tls": own}]
    assert "can read this key file" in check([{"url": "udp://[::]"}], outputs=outputs)[1]
    assert "not a key" in check([{"url": "dtls://[::]", "psk_file": f"mote1:{secret}"}])[1]
    for listeners, mistake in [
        ([{"url": "dtls://[::]"}], "needs psk_file, or tls"),
        ([{"url": "dtls://[::]", "tls": {"cert": own["cert"]}}], "needs ca too"),
        ([{"url": "coap://[::]", "psk_file": "keys"}], "applies only to dtls, coaps"),
        ([{"url": "udp://[::]", "identify_by": "credential"}], "only a dtls or coaps"),
        ([{"url": "udp://[::]:5683"}, {"url": "coap://[::]"}], "already covers this"),
    ]:
        code, text = check(listeners)
        assert code and mistake in text


def test_a_daemon_without_such_listeners_imports_neither_library(start, collector, tmp_path):
    environment = without(tmp_path, "aiocoap", "mediator.dtls.openssl")
    start(collector, environment=environment).send(READING)
    collector.wait(1)


@pytest.mark.needs("openssl", "xxd")
def test_the_manuals_recipes_issue_and_revoke_credentials(start, collector, tmp_path):
    page = (ROOT / "docs/security.md").read_text()
    make_key, send, _, make_certificates, *_ = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    output_of("sh", "-ec", make_key + make_certificates, cwd=tmp_path)
    files = {"cert": "gateway.pem", "key": "gateway.key", "ca": "ca.pem", "revoked": "revoked"}
    keys = {"url": f"dtls://127.0.0.1:{(port := free_port())}", "psk_file": str(tmp_path / "keys")}
    daemon = start(
        collector, listener=keys | {"tls": {k: str(tmp_path / v) for k, v in files.items()}}
    )
    output_of(
        "sh", "-ec", send.replace("4740", str(port)).replace("sleep 1", "sleep 3"), cwd=tmp_path
    )
    assert collector.wait(1)[0].number == 42 and not daemon.log("configuration")
    output_of("sh", "-ec", "cat mote2.pem mote2.key >both", cwd=tmp_path)
    mote = Mote(port, cert=tmp_path / "both").shake().send(READING)
    collector.wait(2)
    assert meters(daemon) == ["id:mote1", "id:mote2"]
    output_of("sh", "-ec", re.search(r"`(openssl x509.*?)`", page)[1], cwd=tmp_path)
    daemon.reload()
    assert mote.is_told_to_go()
