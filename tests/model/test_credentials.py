import pytest

from mediator.model.directory import Directory
from mediator.model.identity import Identity, credential_address, packed_address
from mediator.model.matching import parse_match
from mediator.model.rules import Rule
from mediator.model.selection import Selection
from tests.support.core import Core
from tests.support.messages import data, template
from tests.support.meters import who


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("mote1", "id:mote1"),
        ("00:12:4b:00:01:02:03:04", "id:00:12:4b:00:01:02:03:04"),
        ("10.0.0.1:5", "id:10.0.0.1:5"),
        ("mote1#7", "id:mote1%237"),
        ("[::1]:5", "id:%5B::1%5D:5"),
        ("*", "id:%2A"),
        ("a/b c\n", "id:a%2Fb%20c%0A"),
        ("Küche", "id:K%C3%BCche"),
    ],
)
def test_no_name_passes_for_a_mote_a_port_or_a_pattern(name, address):
    assert credential_address(name) == parse_match(address) == address
    assert Identity.parse(address)[1:4] == (address, None, None)
    assert Identity.parse(f"{address}#7").sender.key == address
    assert packed_address(address) == b""


def test_the_longest_pattern_wins_and_inherits_from_shorter_ones():
    directory = Directory(
        [
            Rule("id:*", dialect="tinyos", quiet_after=1),
            Rule("id:kitchen-*", quiet_after=2),
            Rule("id:kitchen-1", name="fridge"),
        ]
    )
    found = map(
        directory.rule, map(who, ["id:kitchen-1", "id:kitchen-12", "id:k", "10.0.0.1", "/dev/id:"])
    )
    assert [(rule.name, rule.dialect, rule.quiet_after) for rule in found] == [
        ("fridge", "tinyos", 2),
        (None, "tinyos", 2),
        (None, "tinyos", 1),
        (None, None, None),
        (None, None, None),
    ]
    assert directory.expected() == [who("id:kitchen-1")]


def test_credentials_are_selected_as_they_are_typed():
    selection, keys = Selection(["id:Küche", "id:b*"]), ["id:K%C3%BCche#7", "id:bath", "id:a", "::"]
    assert [key for key in keys if selection.includes(Directory(), who(key))] == keys[:2]
    assert not selection.names


def test_strangers_push_out_neither_the_template_nor_the_held_data_of_a_credential():
    core = Core(limits={"meters": 3, "waiting_meters": 2})
    core.send(template(), address="id:a").send(data(2), address="id:b")
    for number in range(10):
        core.send(template(), address=f"10.0.0.{number}").send(data(9), address=f"10.0.1.{number}")
    core.send(data(1), address="id:a").send(template(), address="id:b")
    assert core.numbers == [1, 2]
