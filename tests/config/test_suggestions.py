"""An unknown key is compared only with the keys that apply where it stands."""

import pytest
import yaml

from mediator.config.load import load
from mediator.config.mistakes import ConfigError


@pytest.mark.parametrize(
    ("section", "url", "keys", "meant"),
    [
        ("listeners", "udp://[::]", {"compression": 1}, None),
        ("outputs", "udp://127.0.0.1", {"suppression": 1, "format": "tinyipfix"}, None),
        ("outputs", "udp://127.0.0.1", {"max_session": 1, "format": "tinyipfix"}, "max_sessions"),
        ("outputs", "udp://127.0.0.1", {"max_session": 1}, None),
        ("listeners", "udp://[::]", {"recieve_buffer": 1}, "receive_buffer"),
        ("listeners", "serial:///dev/x", {"recieve_buffer": 1}, None),
        ("outputs", "tcp://127.0.0.1", {"topik": "a"}, None),
        ("outputs", "mqtt://127.0.0.1", {"topik": "a"}, "topic"),
        ("outputs", "mqtt://127.0.0.1", {"user": "a"}, "username"),
        ("outputs", "mqtt://127.0.0.1", {"homeAssistant": 1}, "home_assistant"),
        ("outputs", "tcp://127.0.0.1", {"basename": "a"}, None),
        ("outputs", "tcp://127.0.0.1", {"basename": "a", "format": "senml+json"}, "base_name"),
        ("outputs", "file:///a.senml", {"basename": "a"}, "base_name"),
        ("outputs", "tcp://127.0.0.1", {"fromat": "json"}, "format"),
        ("outputs", "nonsense", {"colour": 1}, None),
    ],
)
def test_only_a_near_key_that_applies_is_suggested(tmp_path, section, url, keys, meant):
    config = {"listeners": [{"url": "udp://[::]"}], "outputs": [{"name": "a", "url": "stdout:"}]}
    config[section][0] |= {"url": url} | keys
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(ConfigError) as caught:
        load(tmp_path / "c.yaml")
    (line,) = (each for each in str(caught.value).splitlines() if "unknown key" in each)
    assert line.partition("did you mean ")[2] == (f"{meant}?" if meant else "")
    assert line.count(",") < 20
