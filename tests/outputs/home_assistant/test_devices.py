from hashlib import blake2s

from mediator.model.directory import Directory
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.outputs.context import Context, Gateway
from mediator.outputs.home_assistant.devices import Devices
from tests.support.meters import who

SWAP, NOW = 1_800_000_000_000, 1_900_000_000_000
A, B = "10.0.0.1", "10.0.0.2"
ID_A, ID_B = (blake2s(key.encode(), digest_size=8).hexdigest() for key in (A, B))


class Notes(dict):
    put = dict.__setitem__


def item(key, name, **period):
    return Rule(Prefix.parse(key), name=name, **period)


async def devices(notes, heard, *rules):
    context = Context(Directory(rules), gateway=Gateway(None, notes))
    found = await Devices(context, [who(each) for each in heard], NOW).find()
    return {device: meter and meter.key for device, (meter, _) in found.items()}


async def test_a_meter_keeps_its_id_when_it_is_named_renamed_and_unnamed():
    notes = Notes()
    for rules in ([], [item(A, "one")], [item(A, "two")], [], [item(A, "one")]):
        assert await devices(notes, [A], *rules) == {ID_A: A}


async def test_a_swap_that_is_entered_late_keeps_the_id_even_without_notes():
    notes, swap = Notes(), (item(A, "flat", until=SWAP), item(B, "flat", since=SWAP))
    assert await devices(notes, [A, B], item(A, "flat")) == {ID_A: A, ID_B: B}
    for each in (notes, Notes()):
        found = await devices(each, [A, B], *swap)
        assert {key: meter for key, meter in found.items() if meter} == {ID_A: B}


async def test_a_new_match_keeps_the_id_and_so_does_a_later_rename():
    notes = Notes()
    await devices(notes, [A], item(A, "flat"))
    assert (await devices(notes, [A], item(B, "flat")))[ID_A] is None
    for name in ("flat", "renamed"):
        assert (await devices(notes, [A, B], item(B, name)))[ID_A] == B


async def test_a_meter_that_moves_leaves_the_id_to_its_old_place():
    notes = Notes()
    await devices(notes, [A], item(A, "flat"))
    found = await devices(notes, [A, B], item(A, "shop"), item(B, "flat"))
    assert found.pop(ID_A) == B
    assert list(found.values()) == [A]


async def test_a_place_goes_when_its_meters_are_forgotten():
    notes = Notes()
    await devices(notes, [A], item(A, "flat"))
    assert await devices(notes, [], item(A, "flat")) == {}
