"""Only real control characters are refused or escaped."""

import pytest

from mediator.cli.common import print_table
from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.daemon import logs
from mediator.notation.text import printable
from mediator.outputs.transports.mqtt import topic_level
from tests.support import site
from tests.support.messages import data, template

ELEMENTS = [{"id": 1, "name": "n", "type": "unsigned8"}]
ORDINARY = [
    "\U0001f468\u200d\U0001f469\u200d\U0001f467",
    "\u062e\u0627\u0646\u0647\u200c\u0647\u0627",
    "flat\xa012",
    "\u05d0\u200f1",
    "\U0001fae9",
]


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_name_comes_out_as_it_is(tmp_path, capsys, name):
    path = site.write_config(tmp_path, ELEMENTS, name=name, tags={name: name})
    core = site.core_of(path).send(template([(9, 1, 1)]), data(1, b"\1"))
    assert site.as_csv(core)[0][1] == topic_level(name) == site.as_json(core)["meter"] == name
    line = core.encode("influx")[0].decode()
    assert f",meter={name}" in line and f",{name}={name}" in line
    print_table(["NAME"], [[name]])
    assert name in capsys.readouterr().out


@pytest.mark.parametrize("name", ORDINARY)
def test_the_log_has_it_too(name):
    lines = []
    logs.configure(write=lines.append)
    logs.structlog.get_logger().info("heard", meter=f"the {name}")
    logs.structlog.reset_defaults()
    assert name in lines[0]


@pytest.mark.parametrize("control", "\0\t\n\x1b\x7f\x85\u2028\u2029\u202e\u2066\uffff", ids=ascii)
def test_a_control_character_is_refused_and_escaped(tmp_path, control):
    with pytest.raises(ConfigError):
        load(site.write_config(tmp_path, ELEMENTS, name=f"a{control}b"))
    assert printable(control).isprintable() and topic_level(control).startswith("%")
