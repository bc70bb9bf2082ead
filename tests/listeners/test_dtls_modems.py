"""Modems behind a NAT, some with only CBC: OpenSSL's and GnuTLS's clients, and libcoap's."""

import re

import pytest
import yaml

from tests.support.dtls import Authority, key_of, s_client, start_secure, talking, write_keys
from tests.support.messages import bulk, data, template
from tests.support.nat import Nat
from tests.support.tools import ROOT, cli, free_port, output_of, wait_for

CBC, CCM = "PSK-AES128-CBC-SHA256", "PSK-AES128-CCM8"


def openssl(port, name):
    return s_client(port, "-cipher", CBC, name=name)


def gnutls(port, name):
    only = "NORMAL:-KX-ALL:+PSK:-CIPHER-ALL:+AES-128-CBC:-MAC-ALL:+SHA256"
    key = "--pskusername", name, "--pskkey", key_of(name).hex()
    return "gnutls-cli", "--udp", "--port", port, "--priority", only, *key, "127.0.0.1"


@pytest.mark.needs("openssl", "gnutls-cli")
def test_cbc_modems_outlive_their_ports_and_health_tells_of_a_new_address(
    start, collector, tmp_path
):
    daemon = start_secure(start, tmp_path, collector, listener={"ciphers": [CCM, CBC]})
    with (
        Nat(daemon.port) as first,
        Nat(daemon.port) as second,
        talking(*openssl(first.port, "mote1"), log=tmp_path / "one") as one,
        talking(*gnutls(second.port, "mote2"), log=tmp_path / "two") as two,
    ):
        for number, modem in enumerate([one, two, two, one, one, two], 1):
            modem.write(template() + data(number))
            assert collector.wait(number)[-1].number == number
        assert first.moves == second.moves == 3 and not daemon.problems()
        assert [line["suite"] for line in daemon.log("session opened")] == [CBC, CBC]
        for count in (1, 2):
            first.address = f"127.0.2.{count}"
            one.write(data(9))
            wait_for(lambda n=count: sum(daemon.status()["messages"]["dropped"].values()) == n)
        assert "session_lost" in daemon.problems() and "another address" in daemon.problems()


@pytest.mark.slow
@pytest.mark.needs("openssl")
def test_cbc_is_not_offered_by_default(start, collector, tmp_path):
    daemon = start_secure(start, tmp_path, collector)
    with talking(*openssl(daemon.port, "mote1"), log=tmp_path / "log"):
        line = wait_for(lambda: daemon.log("connection closed"))[0]
    assert line["reason"] == "handshake_failed" and "`ciphers`" in line["cause"]


@pytest.mark.slow
@pytest.mark.needs("openssl")
def test_a_meter_that_is_known_by_address_and_port_stays_one_meter(start, collector, tmp_path):
    keys = {"identify_by": "address_and_port", "ciphers": CBC}
    daemon = start_secure(start, tmp_path, collector, listener=keys)
    with Nat(daemon.port) as nat, talking(*openssl(nat.port, "mote1"), log=tmp_path / "log") as one:
        for number, message in enumerate([template() + data(1), data(2), data(3)], 1):
            one.write(message)
            collector.wait(number)
    assert len(daemon.ask("meters")) == 1 and not daemon.problems()


@pytest.mark.slow
@pytest.mark.needs("coap-client-gnutls", "coap-client-openssl")
@pytest.mark.parametrize(
    ("client", "options", "ciphers"),
    [("gnutls", ("-b", 64), []), ("openssl", ("-b", 64), [CBC]), ("gnutls", (), [])],
    ids=["blocks", "blocks with cbc", "whole"],
)
def test_libcoaps_blocks_and_retransmissions_each_come_from_a_new_port_and_count_once(
    start, collector, tmp_path, client, options, ciphers
):
    keys = tmp_path / "letters"
    keys.write_text(f"mote1:{b'sixteen letters.'.hex()}")
    listener = {"psk_file": str(keys), "ciphers": ciphers}
    daemon = start_secure(start, tmp_path, collector, scheme="coaps", listener=listener)
    (tmp_path / "body").write_bytes(template() + bulk(0) + bulk(50))
    post = f"coap-client-{client}", "-v", 6, "-B", 60, "-m", "post", "-f", tmp_path / "body"
    with Nat(daemon.port, lose_answers=1) as nat:
        key, url = ("-u", "mote1", "-k", "sixteen letters."), f"coaps://127.0.0.1:{nat.port}"
        assert "c:2.04" in output_of(*post, *key, *options, url, errors="replace")
    assert nat.moves >= (8 if options else 2) and len(daemon.log("session opened")) == 1
    assert not daemon.problems()
    daemon.stop()
    assert [record.number for record in collector.wait(100)] == list(range(100))


@pytest.mark.slow
def test_check_says_why_a_suite_cannot_be_used(tmp_path):
    def check(*ciphers, **keys):
        listener = {"url": "coaps://[::]", "ciphers": list(ciphers)} | keys
        config = {"listeners": [listener], "outputs": [{"name": "out", "url": "stdout:"}]}
        (tmp_path / "config.yaml").write_text(repr(config))
        result = cli("check", "--config", tmp_path / "config.yaml")
        return result.returncode, result.stdout + result.stderr

    keys, tls = write_keys(tmp_path / "keys", "mote1"), Authority(tmp_path).tls()
    mistakes = {
        "PSK-AES128-CBC-SHA265": f"did you mean {CBC}?",
        "TLS_PSK_WITH_AES_128_CBC_SHA256": f"its name for that is {CBC}",
        "ALL": "has no suite 'ALL'",
        f"{CBC}:@SECLEVEL=0": f"has no suite '{CBC}:@SECLEVEL=0'",
        "PSK-NULL-SHA256": "PSK-NULL-SHA256 has no encryption",
        "AECDH-AES128-SHA": "AECDH-AES128-SHA has no authentication",
        "TLS_AES_128_GCM_SHA256": "is for TLS 1.3",
        "DHE-PSK-AES128-CCM": "has a key exchange that the listener lacks",
        "ECDHE-ECDSA-AES128-SHA256": "ECDHE-ECDSA-AES128-SHA256 needs tls",
    }
    code, text = check(*mistakes, psk_file=keys)
    assert code and [each for each in mistakes.values() if each not in text] == []
    assert f"{CBC} needs psk_file" in check(CBC, tls=tls)[1]
    code, text = check("ECDHE-RSA-AES128-SHA256", psk_file=keys, tls=tls)
    assert not code and "needs an RSA key" in text and "no meter of psk_file" in text
    code, text = check(CBC, "ECDHE-ECDSA-AES128-SHA256", psk_file=keys, tls=tls)
    assert not code and "warning" not in text


@pytest.mark.slow
@pytest.mark.needs("openssl")
def test_the_manuals_recipe_for_a_modem_ends_at_a_named_reading(start, tmp_path):
    page, port = (ROOT / "docs/security.md").read_text(), str(free_port())
    recipe = page.partition("## An NB-IoT modem")[2].replace("5684", port)
    make_key, text, send = re.findall(r"```\w+\n(.*?)```", recipe, re.DOTALL)
    output_of("sh", "-ec", make_key, cwd=tmp_path)
    config = yaml.safe_load(text.replace(": keys", f": {tmp_path / 'keys'}"))
    daemon = start(*config.pop("outputs"), **config)
    output_of("sh", "-ec", send.replace("sleep 1", "sleep 3"), cwd=tmp_path)
    printed = wait_for((daemon.folder / "stdout").read_text)
    assert re.search(r'"well".*"level": ?3.2\b', printed), printed
    assert not daemon.problems()
