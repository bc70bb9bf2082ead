"""The HTTP listener in the real daemon: what it takes, and what it answers."""

import gzip
import lzma
import re
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.dtls import Authority, serial_of
from tests.support.messages import bulk, data, dtpdia, template
from tests.support.posting import TOKENS, Sender, head, start_http, write_tokens
from tests.support.tools import ROOT, cli, free_port, output_of, wait_for


def numbers(collector, count):
    return [record.number for record in collector.wait(count)]


def meters(daemon):
    return sorted(line["meter"] for line in daemon.log("new meter"))


@pytest.mark.needs("curl", "gzip", "xz")
def test_curl_posts_plain_packed_and_chunked_bodies_over_tls(start, collector, tmp_path):
    authority = Authority(tmp_path)
    tls = {"cert": authority.tls()["cert"]}
    listener = {"tls": tls, "tokens_file": write_tokens(tmp_path / "tokens")}
    daemon = start_http(start, collector, listener=listener)

    def curl(body, *options, packer=("cat",)):
        packed = subprocess.run(packer, input=body, capture_output=True, check=True).stdout
        (tmp_path / "body").write_bytes(packed)
        return output_of(
            *("curl", "-q", "-si", "--noproxy", "*", "--cacert", authority.path, *options),
            *("--oauth2-bearer", TOKENS["barn"], "--data-binary", f"@{tmp_path}/body"),
            f"https://127.0.0.1:{daemon.port}/any/path?at=all",
        )

    kept = "HTTP/1.1 204 No Content\n\n"
    assert curl(template() + data(0) + data(1)) == kept
    assert curl(data(2), "-H", "Content-Encoding: gzip", packer=["gzip"]) == kept
    assert curl(data(3), "-H", "Content-Encoding: xz", packer=["xz"]) == kept
    assert curl(data(4), "-H", "Transfer-Encoding: chunked") == kept
    assert curl(data(5), "-H", "Expect: 100-continue") == "HTTP/1.1 100 Continue\n\n" + kept
    assert curl(data(6), "--tls-max", "1.2", "--http1.0", "--no-alpn").startswith("HTTP/1.1 204")
    assert "413" in curl(data(99), "-H", "Content-Encoding: xz", packer=["xz", "-9"])
    assert numbers(collector, 7) == list(range(7))
    assert meters(daemon) == ["id:barn"]


def test_what_got_204_survives_a_kill(start, tcp):
    collector = tcp(listening=False)
    daemon = start_http(start, collector)
    body = template() + b"".join(map(bulk, range(0, 40_000, 50)))
    assert Sender(daemon.port).post(gzip.compress(body), "gzip").status == 204
    daemon.kill()
    assert meters(daemon) == ["127.0.1.1"]
    collector.start()
    daemon.start().wait_delivered()
    assert numbers(collector, 40_000) == list(range(40_000))


def test_each_refusal_names_its_cause_is_counted_and_keeps_nothing(start, collector):
    daemon = start_http(start, collector, listener={"max_body": "64KiB"})
    sound = template() + data(7)
    for body, encoding, status, words in [
        (sound + data(8)[:-1], None, 400, "wrong_length: Length is 9, but only 8 octets arrived"),
        (b"", None, 400, "short_message"),
        (gzip.compress(sound)[:-1], "gzip", 400, "bad_packing: the gzip is cut short"),
        (sound, "xz", 400, "bad_packing: the xz is damaged"),
        (sound, "br", 415, "unknown_encoding"),
        (bytes(10**6), None, 413, "larger than max_body, 65536 octets"),
        (lzma.compress(sound + bytes(65536)), "xz", 413, "unpacks to more than max_body"),
    ]:
        answer = Sender(daemon.port).post(body, encoding)
        assert (answer.status, answer.headers["Content-Type"]) == (status, "text/plain")
        assert words in answer.text
    chunked = head(None, None, "Transfer-Encoding: chunked")
    assert Sender(daemon.port).ask(chunked + b"10001\r\n" + bytes(0x10001)).status == 413
    expecting = Sender(daemon.port)
    expecting.sock.sendall(head(65537, None, "Expect: 100-continue"))
    assert expecting.rest().startswith(b"HTTP/1.1 413")
    answer = Sender(daemon.port).ask(b"GET / HTTP/1.1\r\nHost: gateway\r\n\r\n")
    assert (answer.status, answer.headers["Allow"]) == (405, "POST")
    status = daemon.status()
    assert status["messages"]["dropped"] == {
        "wrong_length": 1,
        "short_message": 1,
        "bad_packing": 2,
        "unknown_encoding": 1,
        "body_too_large": 4,
        "not_a_post": 1,
    }
    assert (status["status"], meters(daemon)) == ("ok", [])


def test_a_body_holds_several_dtpdia_packets(start, collector):
    daemon = start_http(start, collector, listener={"protocol": "dtpdia"})
    packets = b"".join(dtpdia(1, n.to_bytes(4), source=(1, 2, n)) for n in (3, 4))
    sender = Sender(daemon.port)
    assert sender.post(packets + b"noise").text.startswith("noise: ")
    assert sender.post(packets[:-1]).text.startswith("short_message: ")
    assert sender.post(packets).status == 204
    assert daemon.status()["messages"]["forwarded"] == 2


def test_a_reload_changes_the_tokens_of_open_connections(start, collector, tmp_path):
    path = tmp_path / "tokens"
    daemon = start_http(start, collector, listener={"tokens_file": write_tokens(path)})
    barn, mill, uploading = (Sender(daemon.port, TOKENS[name]) for name in ("barn", "mill", "mill"))
    assert barn.post(template() + data(0)).status == mill.post(template()).status == 204
    uploading.sock.sendall(head(9, TOKENS["mill"], "Expect: 100-continue"))
    assert uploading.sock.recv(100).startswith(b"HTTP/1.1 100")
    new = "new-0123456789abcdef0123"
    for token in (None, new):
        answer = Sender(daemon.port).ask(head(9, token))  # The body never comes.
        assert (answer.status, answer.headers["WWW-Authenticate"]) == (401, "Bearer")

    path.write_text(f"barn:{TOKENS['barn']}\nbarn:{new}\n")
    daemon.reload()
    assert uploading.ask().status == mill.post(data(50)).status == 401
    assert barn.post(data(1)).status == Sender(daemon.port, new, 2).post(data(2)).status == 204

    path.unlink()
    daemon.reload()
    assert barn.post(data(3)).status == 204
    assert "tokens_file" in daemon.problems()
    assert numbers(collector, 4) == [0, 1, 2, 3]
    assert meters(daemon) == ["id:barn", "id:mill"]
    assert "0123456789abcdef" not in daemon.log_text()


def test_refused_bodies_leave_no_memory_behind(start, collector):
    def resident():
        return int(Path(f"/proc/{daemon.process.pid}/statm").read_text().split()[1]) * 4096

    daemon = start_http(start, collector)
    too_large, malformed = gzip.compress(bytes(5 * 2**20)), gzip.compress(bytes(4 * 2**20))
    before = resident()
    for _ in range(20):
        assert Sender(daemon.port).post(too_large, "gzip").status == 413
        assert Sender(daemon.port).post(malformed, "gzip").status == 400
    assert resident() - before < 64 * 2**20


def test_strangers_that_speak_no_http_neither_fill_the_log_nor_degrade_health(start, collector):
    daemon = start_http(start, collector)
    junk = [
        b"\x16\x03\x01 a TLS hello",
        b"POST http://[ HTTP/1.1\r\nHost: gateway\r\n\r\n",
        b"POST http://xn--/ HTTP/1.1\r\nHost: gateway\r\n\r\n",
        b"POST / HTTP/1.1\r\nHost: gateway\r\nAuthorization Bearer secret\r\n\r\n",
        head(None, "secret", "Transfer-Encoding: chunked") + b"secret\r\n",
    ]
    for meter in range(1, 21):
        for octets in junk:
            answer = Sender(daemon.port, meter=meter).ask(octets)
            assert answer[:2] == (400, "not_http: this is not well-formed HTTP/1\n")
    late = Sender(daemon.port)
    late.sock.sendall(head(None, None, "Transfer-Encoding: chunked", "Expect: 100-continue"))
    assert late.sock.recv(100).startswith(b"HTTP/1.1 100")
    assert late.ask(b"1\r\na\r\nno size\r\n").status == 400
    endless = Sender(daemon.port)
    endless.sock.sendall(b"POST / HTTP/1.1\r\n" + (b"Padding: " + b"a" * 999 + b"\r\n") * 40)
    assert not endless.rest()
    status = daemon.status()
    assert status["listeners"][0]["connectionsClosed"] == {"not_http": 102}
    assert status["status"] == "ok" and len(daemon.log("connection closed")) <= 31
    assert "secret" not in daemon.log_text()


def test_requests_that_are_sent_without_waiting_are_answered_in_order(start, collector):
    sender = Sender(start_http(start, collector).port)
    bodies = [template(), *map(data, range(40)), b"?", data(40)]
    sender.sock.sendall(b"".join(head(len(body)) + body for body in bodies))
    sender.sock.shutdown(socket.SHUT_WR)
    assert re.findall(rb"HTTP/1.1 (\d+)", sender.rest()) == [b"204"] * 41 + [b"400", b"204"]
    assert numbers(collector, 41) == list(range(41))


def test_a_certificate_names_its_sender_until_it_is_revoked(start, collector, tmp_path):
    def connect(certificate, version=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=authority.path)
        context.maximum_version = version
        if certificate:
            context.load_cert_chain(certificate)
        return Sender(daemon.port, tls=context)

    def closed():
        return daemon.status()["listeners"][0]["connectionsClosed"]

    authority, revoked = Authority(tmp_path), tmp_path / "revoked"
    revoked.touch()
    tls = authority.tls() | {"revoked": str(revoked)}
    daemon = start_http(start, collector, listener={"tls": tls})
    own, lost = authority.issue("barn"), authority.issue("mill")
    barn, mill = connect(own), connect(lost, ssl.TLSVersion.TLSv1_2)
    for sender in (barn, mill):
        assert sender.post(template()).status == 204
        assert not sender.sock.session.has_ticket
    assert meters(daemon) == ["id:barn", "id:mill"]
    assert daemon.log("session opened")[1]["serial"] == serial_of(lost)
    strangers = connect(None), connect(authority.child("other").issue("posing", "barn"))
    wait_for(lambda: closed() == {"tls_failed": 1, "certificate_refused": 1})
    assert not strangers[1].rest()

    revoked.write_text(serial_of(lost))
    before = barn.sock.getpeercert()
    authority.tls()  # This issues the listener's certificate anew.
    daemon.reload()
    assert not mill.rest() and not connect(lost).rest() and closed()["revoked"] == 2
    assert barn.post(data(0)).status == 204
    assert connect(own).sock.getpeercert() != before
    assert len(daemon.log("listening")) == 1


def test_allow_and_identify_by_apply_beside_tokens(start, collector, tmp_path):
    listener = {"tokens_file": write_tokens(tmp_path / "tokens"), "identify_by": "address"}
    daemon = start_http(start, collector, listener=listener | {"allow": "127.0.1.0/30"})
    inside = Sender(daemon.port, TOKENS["barn"], meter=2)
    assert inside.post(template()).status == 204
    with pytest.raises(ConnectionError):
        Sender(daemon.port, TOKENS["barn"], meter=9).post(template())
    assert meters(daemon) == ["127.0.1.2"]
    daemon.config["listeners"][0]["allow"] = "127.0.1.9"
    daemon.reload()
    assert not inside.rest()


def test_a_body_that_met_a_limit_goes_on_where_it_stopped(start, collector):
    daemon = start_http(start, collector, listener={"protocol": "dtpdia"}, limits={"meters": 2})
    body = b"".join(dtpdia(1, n.to_bytes(4), source=(1, 2, n)) for n in range(1, 5))
    sender = Sender(daemon.port)
    for _ in range(2):
        answer = sender.post(body)
        assert (answer.status, answer.headers["Retry-After"]) == (503, "10")
        assert answer.text.startswith("meter_limit: limits.meters (2) is reached")
    assert daemon.status()["messages"]["forwarded"] == 2
    daemon.config["limits"] = {"meters": 4}
    daemon.reload()
    assert sender.post(body).status == 204
    assert daemon.status()["messages"]["forwarded"] == 4
    assert sender.post(body).status == 204  # After a 204 the same body is news.
    assert daemon.status()["messages"]["forwarded"] == 8


@pytest.mark.slow
def test_a_failing_disk_gets_503_and_the_next_try_repeats_nothing(start, tcp, disk):
    collector = tcp(listening=False)
    config = {"environment": disk.environment, "journal": {"memory": "16KiB"}}
    daemon = start_http(start, collector, **config)
    sender, large = Sender(daemon.port), b"".join(map(bulk, range(50, 20_000, 50)))
    assert sender.post(template() + bulk(0)).status == 204
    with disk.read_only():
        assert [sender.post(large).status for _ in range(3)] == [503] * 3
        assert sender.post(bulk(20_000)).text.startswith("journal_limit: ")
    wait_for(lambda: sender.post(large).status == 204)
    daemon.kill()
    collector.start()
    daemon.start().wait_delivered()
    assert numbers(collector, 20_000) == list(range(20_000))


def test_a_crowd_beyond_the_limit_on_connections_is_served(start, tcp, tmp_path):
    def post(name):
        sender = Sender(daemon.port, tokens[name])
        with sender.sock:
            return sender.post(body, "gzip").status

    tokens = {f"site{n}": f"token-0123456789abcdef-{n}" for n in range(100)}
    listener = {"tokens_file": write_tokens(tmp_path / "tokens", tokens)}
    daemon = start_http(start, tcp(listening=False), listener=listener, limits={"connections": 20})
    body = gzip.compress(template() + b"".join(map(data, range(100))))
    with ThreadPoolExecutor(len(tokens)) as pool:
        assert set(pool.map(post, tokens)) == {204}
    assert daemon.status()["messages"]["forwarded"] == 10_000


def test_check_warns_of_what_is_unwise_and_repeats_no_token(tmp_path):
    def check(*listeners):
        config = {"listeners": list(listeners), "outputs": [{"name": "out", "url": "stdout:"}]}
        (tmp_path / "config.yaml").write_text(repr(config))
        result = cli("check", "--config", tmp_path / "config.yaml")
        assert "Secret" not in result.stdout + result.stderr
        return result.returncode, result.stdout + result.stderr

    (tmp_path / "weak").write_text("barn:Secret\nmill Secret\n")
    (tmp_path / "weak").chmod(0o644)
    code, text = check(
        {"url": "http://[::]:1", "tokens_file": "weak"},
        {"url": "http://[::]:2"},
        {"url": "http://[::1]:3", "tokens_file": "Secret/Secret"},
    )
    assert code == 0
    for words in ("easy to guess", "line 2 is left out", "can read this key file", "use https://"):
        assert words in text
    assert "anyone who reaches this port" in text and "takes the name of a file" in text
    tokens, tls = write_tokens(tmp_path / "tokens"), Authority(tmp_path).tls()
    code, text = check(
        {"url": "https://[::]", "tokens_file": tokens, "tls": {"cert": tls["cert"]}},
        {"url": "https://[::]:2", "tls": tls},
        {"url": "http://[::]:3", "allow": "10.0.0.0/8"},
        {"url": "http://127.0.0.1:4", "tokens_file": tokens},
    )
    assert code == 0 and "warning" not in text
    code, text = check(
        {"url": "https://[::]"},
        {"url": "http://[::]", "tls": tls},
        {"url": "http://[::]:3", "identify_by": "credential"},
        {"url": "tcp://[::]", "tokens_file": tokens},
    )
    assert code
    for words in ("needs tls", "start with https://", "has credentials", "only to http, https"):
        assert words in text


@pytest.mark.needs("curl", "openssl")
def test_the_manuals_recipe_issues_a_token_for_a_listener_on_both_stacks(
    start, collector, tmp_path
):
    section = (ROOT / "docs" / "security.md").read_text().partition("## Tokens")[2]
    issue, post = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[0].splitlines()
    output_of("sh", "-ec", issue, cwd=tmp_path)
    port = free_port()
    listener = {"url": f"http://[::]:{port}", "tokens_file": str(tmp_path / "tokens")}
    daemon = start(collector, listener=listener)
    for number, host in enumerate(("127.0.0.1", "[::1]")):
        (tmp_path / "reading").write_bytes(template() + data(number))
        command = post.replace("127.0.0.1:8080", f"{host}:{port} --noproxy '*'")
        assert output_of("sh", "-ec", command, cwd=tmp_path) == ""
    assert (numbers(collector, 2), meters(daemon)) == ([0, 1], ["id:barn"])
