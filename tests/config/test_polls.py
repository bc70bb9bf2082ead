import jsonschema
import pytest
import yaml

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.config.schema import FileSettings
from tests.support.captures import ip_packet, pcap
from tests.support.messages import data, template
from tests.support.tools import cli

DEVICE = "coap://[fd00::17]/sensors"


def polled(url=DEVICE, **keys):
    return {"url": url, "protocol": "senml", "poll": "5m"} | keys


def write(folder, *listeners):
    config = {"listeners": list(listeners), "outputs": [{"name": "a", "url": "tcp://127.0.0.1"}]}
    (folder / "c.yaml").write_text(yaml.safe_dump(config))
    return folder / "c.yaml"


def test_polls_take_no_port_and_may_share_a_device(tmp_path):
    path = write(
        tmp_path,
        {"url": "coap://[::]"},
        polled(),
        polled(DEVICE + "2"),
        polled(DEVICE + "?key=s3cret"),
        polled("http://shed.lan/a", protocol="ipfix", max_body="1MiB"),
        polled("https://shed.lan/a?key=s3cret", tls={"server_name": "shed"}),
    )
    result = cli("check", "--config", path)
    assert result.returncode == 0 and "s3cret" not in result.stdout + result.stderr
    assert "in:  senml every 300 s from coap://[fd00::17]:5683/sensors?key=***" in result.stdout
    schema = FileSettings.model_json_schema()
    listeners = {"$defs": schema["$defs"], **schema["properties"]["listeners"]}
    jsonschema.validate(yaml.safe_load(path.read_text())["listeners"], listeners)


@pytest.mark.parametrize("command", ["decode", "replay"])
def test_a_capture_is_read_as_if_there_were_no_polls(tmp_path, command):
    path = write(tmp_path, {"url": "udp://[::]:4739"}, polled("coap://[fd00::17]:4739/s"))
    path.write_text(path.read_text().replace("tcp://127.0.0.1", "'stdout:'"))
    packets = [ip_packet("10.0.0.7", 4739, each) for each in (template(), data(1))]
    (tmp_path / "c.pcap").write_bytes(pcap(packets))
    result = cli(command, "--config", path, tmp_path / "c.pcap")
    assert result.returncode == 0 and "10.0.0.7" in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("listeners", "words"),
    [
        ([polled(), polled("coap://[fd00:0::17]:5683/sensors", poll="1m")], "already polls this"),
        ([polled("http://shed.lan"), polled("http://shed.lan:80/")], "already polls this"),
        ([{"url": "coap://[::]"}, polled("coap://127.0.0.1/s")], "the daemon's own listener"),
        (
            [polled(f"coap://[fd00::17]:{port}/s", protocol="tinyipfix") for port in (1, 2)],
            "would be one meter",
        ),
        ([polled("coap://[::]/s")], "must name one device"),
        ([polled("coap://[ff02::fd]/s")], "must name one device"),
        ([polled("coap://[fe80::1]/s")], "needs its interface"),
        ([polled("udp://[fd00::17]")], "poll: this applies only to coap, coaps, http, https"),
        ([polled(poll="1ms")], "at least 100ms"),
        ([polled(allow="fd00::/8")], "allow: a listener that polls has only its one device"),
        ([polled(receive_buffer="1MiB")], "receive_buffer: this does not apply with poll"),
        ([polled("http://shed.lan", tokens_file="t")], "tokens_file: this does not apply with"),
        ([polled(token_file="t")], "token_file: with poll, this applies only to http, https"),
        ([polled("http://shed.lan", tls={"ca": "c"})], "tls: with poll, this applies only to"),
        ([polled("https://shed.lan", tls={"revoked": "r"})], "unknown key"),
        ([polled("http://shed.lan", protocol="ipfix", relayed=True)], "relayed: "),
        ([polled(identify_by="credential")], "identify_by: "),
        ([polled("coaps://[fd00::17]/s")], "needs psk_file"),
        ([{"url": DEVICE}], "or set poll"),
        ([{"url": "http://[::]", "timeout": "5s"}], "timeout: this needs poll"),
        ([{"url": "https://[::]", "tls": {"ca": "c"}}], "cert: this key is required"),
    ],
)
def test_a_mistake_with_poll_is_named(tmp_path, listeners, words):
    with pytest.raises(ConfigError) as caught:
        load(write(tmp_path, *listeners))
    assert words in str(caught.value) and len(str(caught.value).splitlines()) == 1
