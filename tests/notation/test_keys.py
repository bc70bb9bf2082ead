import pytest
from pydantic import ValidationError, field_validator

from mediator.notation.keys import OwnKeys, all_keys, misplaced
from mediator.notation.settings import Interval


class Shared(OwnKeys):
    timeout: Interval = 30
    """How long."""


class Pigeon(Shared):
    loft: str = "roof"


def test_a_part_adds_its_keys_to_the_schema_and_is_given_only_those():
    model = all_keys([Shared, Pigeon])
    item = model(timeout="1m", loft="barn")
    assert model.model_json_schema()["properties"]["timeout"]["description"] == "How long."
    assert (dict(Shared.among(item)), Pigeon.among(item).loft) == ({"timeout": 60}, "barn")
    assert list(misplaced(item, [("tcp", Shared), ("pigeon", Pigeon)], [Shared()], "outputs")) == [
        ("loft", "this applies only to pigeon outputs")
    ]
    with pytest.raises(ValidationError):
        model(timeout="soon")


def test_two_parts_cannot_give_one_key_two_meanings():
    class Rival(OwnKeys):
        timeout: int = 5

    with pytest.raises(TypeError, match="the key timeout is declared by both"):
        all_keys([Pigeon, Rival])
    with pytest.raises(TypeError, match="the key timeout is declared by both"):
        all_keys([Pigeon], base=Rival)


def test_a_declaration_that_would_not_work_as_it_reads_is_refused():
    class Required(OwnKeys):
        loft: str

    class Decorated(Pigeon):
        check = field_validator("loft")(lambda value: value)

    for part, text in ((Required, "needs a default"), (Decorated, "not by a decorator")):
        with pytest.raises(TypeError, match=text):
            all_keys([part])
