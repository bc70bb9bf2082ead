"""What `check` says of MQTT listeners."""

import pytest

from mediator.clients.tls import Tls
from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.core.protocols import PROTOCOLS


@pytest.fixture
def loaded(tmp_path):
    def loaded(listeners, output="url: 'stdout:'"):
        (tmp_path / "c.yaml").write_text(
            f"listeners: [{listeners}]\noutputs: [{{name: o, {output}}}]"
        )
        return load(tmp_path / "c.yaml")

    return loaded


@pytest.mark.parametrize(
    ("listeners", "words"),
    [
        ("{url: 'mqtt://b'}", "no usual topic"),
        ("{url: 'mqtt:///a'}", "must be mqtt://host"),
        ("{url: 'mqtt://b/a', topic: c}", "not both"),
        ("{url: 'mqtt://b', topic: 'a/#/c'}", "whole last one"),
        ("{url: 'mqtt://b/a+'}", "must be a whole one"),
        ("{url: 'mqtt://b', topic: [a/+, '+/c']}", "overlap"),
        ("{url: 'mqtt://b/a', tls: {ca: x}}", "applies only to"),
        ("{url: 'mqtts://b/a', tls: {verfy: false}}", "did you mean verify?"),
        ("{url: 'mqtts://b/a', tls: {key: x}}", "needs cert"),
        ("{url: 'mqtts://b/a', tls: {ca: x}, identify_by: credential}", "who has published"),
        ("{url: 'mqtt://b/a', password_env: X}", "needs a username"),
        ("{url: 'tcp://b', tls: {ca: x}}", "required"),
        ("{url: 'tcp://b', tls: {cert: x, verify: false}}", "unknown key"),
        ("{url: 'udp://b', topic: a}", "applies only to mqtt, mqtts"),
        ("{url: 'mqtt://b/a'}, {url: 'mqtt://b:1883/c'}", "its own client_id"),
    ],
)
def test_mistakes(loaded, listeners, words):
    with pytest.raises(ConfigError) as caught:
        loaded(listeners)
    assert words in str(caught.value)


def test_listeners_with_other_protocols_share_a_broker(loaded):
    config = loaded("{url: 'mqtt://b', topic: a}, {url: 'mqtt://b', topic: c, protocol: ipfix}")
    assert not config.warnings


def test_tls_is_that_of_a_client(loaded, tmp_path):
    (listener,) = loaded("{url: 'mqtts://b/a/#', tls: {ca: ca.pem}}").settings.listeners
    assert isinstance(listener.own_keys.tls, Tls) and listener.tls.ca == tmp_path / "ca.pem"
    assert listener.endpoint.port == 8883


def test_a_protocol_may_have_a_usual_topic(loaded, monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "senml", PROTOCOLS["senml"]._replace(topic="usual/+"))
    config = loaded("{url: 'mqtt://b', protocol: senml}, {url: 'mqtt://c/own', protocol: senml}")
    assert [each.own_keys.topic for each in config.settings.listeners] == [["usual/+"], None]


@pytest.mark.parametrize(
    ("listener", "output", "words"),
    [
        ("url: 'mqtt://localhost/#'", "url: 'mqtt://127.0.0.1'", "may hear"),
        ("url: 'mqtts://b/out/shed'", "url: 'mqtt://b', topic: 'out/{meter}'", "may hear"),
        ("url: 'mqtt://b/in', client_id: x", "url: 'mqtt://b', client_id: x", "this ID too"),
        ("url: 'mqtt://b/in/#'", "url: 'mqtt://b'", None),
        ("url: 'mqtt://b/#'", "url: 'mqtt://c'", None),
        ("url: 'mqtt://b/#'", "url: 'mqtt://b:1884'", None),
    ],
)
def test_a_listener_that_meets_an_output_is_warned_of(loaded, listener, output, words):
    warnings = loaded(f"{{{listener}}}", output).warnings
    assert [words in str(each) for each in warnings] == ([True] if words else [])
