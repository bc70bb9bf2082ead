"""SenML from libcoap's client and from curl, through the real daemon."""

import json
import subprocess

import cbor2
import pytest

from tests.support.http import fetch
from tests.support.posting import TOKENS, Sender, start_http, write_tokens
from tests.support.tools import SHARED, cli, free_port, wait_for

SENML = {"protocol": "senml"}
TRUSTED = [{"match": each, "clock": "trust"} for each in ("senml:*", "127.0.0.1")]
DEVICE = "urn:dev:ow:10e2073a01080063"
# These are the examples of RFC 8428 sections 5.1.1, 5.1.2 and 5.1.5.
SINGLE = [{"n": DEVICE, "u": "Cel", "v": 23.1}]
MULTIPLE = [
    {"bn": DEVICE + ":", "n": "voltage", "u": "V", "v": 120.1},
    {"n": "current", "u": "A", "v": 1.2},
]
TYPES = [
    {"bn": DEVICE + ":", "n": "temp", "u": "Cel", "v": 23.1},
    {"n": "label", "vs": "Machine Room"},
    {"n": "open", "vb": False},
    {"n": "nfc-reader", "vd": "aGkgCg"},
]


def post(tmp_path, url, body, *options):
    """Return what libcoap's client says of the answer."""
    (path := tmp_path / "pack").write_bytes(body)
    command = "coap-client-gnutls", "-v", "6", "-B", "30", "-m", "post", "-f", path, *options, url
    done = subprocess.run([*map(str, command)], capture_output=True, check=False)
    return (done.stdout + done.stderr).decode(errors="replace")


def lines_of(path, count):
    wait_for(lambda: path.exists() and path.read_text().count("\n") >= count)
    return [json.loads(each) for each in path.read_text().splitlines()]


def start_coap(start, *outputs, **config):
    url = f"coap://127.0.0.1:{free_port()}"
    return start(*outputs, listener=SENML | {"url": url}, **config), url


@pytest.mark.needs("coap-client-gnutls")
def test_libcoap_posts_the_examples_of_the_rfc(start, tmp_path):
    path, admin = tmp_path / "out.json", f"http://127.0.0.1:{free_port()}"
    daemon, url = start_coap(start, path.as_uri(), history={}, admin={"url": admin})
    labels = {"bn": -2, "n": 0, "u": 1, "v": 2}
    in_cbor = cbor2.dumps([{labels[k]: v for k, v in each.items()} for each in MULTIPLE])
    assert "c:2.04" in post(tmp_path, url, json.dumps(SINGLE).encode(), "-t", 110)
    assert "c:2.04" in post(tmp_path, url, in_cbor, "-t", 112)
    assert "c:2.04" in post(tmp_path, url, json.dumps(TYPES).encode(), "-b", 32)
    assert "c:4.15" in post(tmp_path, url, in_cbor, "-t", 42)
    said = post(tmp_path, url, b'[{"bver":42,"n":"a","v":1}]')
    assert "c:4.00" in said and "needs unassigned feature 5" in said
    single, multiple, types = lines = lines_of(path, 3)
    assert (single["meter"], single["readings"]) == (
        "127.0.0.1",
        {DEVICE: {"value": 23.1, "unit": "Cel"}},
    )
    assert (multiple["meter"], multiple["fields"]) == (
        f"senml:{DEVICE}",
        {"current": 1.2, "voltage": 120.1},
    )
    assert types["fields"] == {
        "label": "Machine Room",
        "nfc-reader": "6869200a",
        "open": False,
        "temp": 23.1,
    }
    shown = json.loads(fetch(f"{admin}/api/meter?key=senml:{DEVICE}"))["readings"]
    assert {each["name"] for each in shown} == {"current", "voltage", "open", "temp"}
    daemon.kill()
    exported = cli("export", "--config", daemon.path, "--format", "json").stdout
    assert [*map(json.loads, exported.splitlines())] == lines


@pytest.mark.slow
@pytest.mark.needs("coap-client-gnutls")
@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["ex3.json", "ex3.cbor", "ex5.json", "ex10.json"])
def test_the_working_groups_packs_give_their_resolved_forms(start, tmp_path, name):
    path, folder = tmp_path / "out.senml", SHARED / "senml-packs"
    daemon, url = start_coap(start, path.as_uri(), meters=TRUSTED)
    assert "c:2.04" in post(tmp_path, url, (folder / name).read_bytes())
    daemon.wait_delivered()
    expected = json.loads((folder / name).with_suffix(".resolved.json").read_text())
    ours = [json.loads(each) for each in cli("decode", path).stdout.splitlines()]

    def values(records):
        return sorted((round(e["t"], 3), e["u"], e["v"]) for e in records if "v" in e)

    assert values(ours) == values(expected)


@pytest.mark.slow
@pytest.mark.needs("coap-client-gnutls")
def test_over_dtls_and_http_the_meter_is_its_credential(start, tmp_path):
    path, port = tmp_path / "out.json", free_port()
    (tmp_path / "keys").write_text("mote1:" + b"sixteen letters.".hex())
    listener = SENML | {"tokens_file": write_tokens(tmp_path / "tokens")}
    daemon = start_http(start, path.as_uri(), listener=listener)
    secure = {"url": f"coaps://127.0.0.1:{port}", "psk_file": str(tmp_path / "keys")}
    daemon.config["listeners"].append(SENML | secure)
    daemon.reload()
    body, login = json.dumps(MULTIPLE).encode(), ("-u", "mote1", "-k", "sixteen letters.")
    assert "c:2.04" in post(tmp_path, secure["url"], body, *login)
    assert Sender(daemon.port, TOKENS["barn"]).post(body).status == 204
    refused = Sender(daemon.port, TOKENS["barn"]).post(b"[" * 100_000)
    assert (refused.status, "nested too deeply" in refused.text) == (400, True)
    assert [(each["meter"], [*each["readings"]]) for each in lines_of(path, 2)] == [
        (meter, ["current", "voltage"]) for meter in ("id:mote1", "id:barn")
    ]
