"""What `check` says of the outputs that carry readings."""

import pytest
import yaml

from mediator.config.load import load
from mediator.config.mistakes import ConfigError

WEB = "http://127.0.0.1/in"


def read(folder, *outputs, **more):
    named = [{"name": f"out{n}"} | each for n, each in enumerate(outputs)]
    config = {"listeners": [{"url": "udp://[::]"}], "outputs": named} | more
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return load(folder / "config.yaml")


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ({"url": WEB, "format": "ipfix", "sequence": "expand"}, "each body numbers its own"),
        ({"url": "mqtt://127.0.0.1", "format": "csv"}, "format csv goes only over file"),
        ({"url": WEB + "?precision=s", "format": "influx"}, "leave precision out"),
        ({"url": WEB, "token_env": "A", "token_file": "a"}, "not both"),
        ({"url": WEB, "token_env": "A", "username": "a"}, "a token or a username"),
        ({"url": WEB, "tls": {}}, "applies only to"),
        ({"url": "http:///in"}, "this must be like http://host"),
        ({"url": WEB, "records": "readings"}, "applies only to ipfix"),
        ({"url": "tcp://127.0.0.1", "records": "readings", "sequence": "expand"}, "cannot number"),
        ({"url": "tcp://127.0.0.1", "home_assistant": True}, "applies only to mqtt"),
        ({"url": "mqtt://127.0.0.1", "discovery_prefix": "a/#"}, "the start of a topic"),
        ({"url": WEB, "only": []}, "only"),
    ],
)
def test_mistakes(tmp_path, output, words):
    with pytest.raises(ConfigError, match=words):
        read(tmp_path, output)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ([{"url": "http://127.0.0.1/write?db=a"}], "add format: influx"),
        ([{"url": "http://db.example/", "username": "a"}], "use https://"),
        ([{"url": WEB, "token_env": "NOT_SET_ANYWHERE"}], "token_env names is not set"),
        ([{"url": WEB, "only": "celar, fd00::/64, cellar#3"}], "did you mean cellar?"),
        ([{"url": "file:///a.csv", "add_fields": "collectionTimeMilliseconds"}], "gets IPFIX"),
        ([{"url": "mqtt://127.0.0.1", "home_assistant": True}] * 2, "out0 announces there too"),
    ],
)
def test_warnings(tmp_path, outputs, words):
    (warning,) = read(tmp_path, *outputs, meters=[{"match": "fd00::1", "name": "cellar"}]).warnings
    assert words in str(warning)


@pytest.mark.parametrize("url", ["9739", "127.0.0.1:9739", "localhost:9739", "udp://127.0.0.1"])
def test_a_mistake_in_the_admin_url_suggests_an_http_url(tmp_path, url):
    with pytest.raises(ConfigError, match=r"such as http://127\.0\.0\.1:9739"):
        read(tmp_path, {"url": WEB}, admin={"url": url})
