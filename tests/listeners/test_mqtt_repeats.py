from mediator.listeners.mqtt_repeats import Repeats
from mediator.wire.mqtt import Publication


def first(packet_id, payload=b"x"):
    return Publication("t", payload, packet_id)


def again(packet_id, payload=b"x"):
    return Publication("t", payload, packet_id, is_repeat=True)


def having(*packet_ids):
    repeats = Repeats()
    assert all(repeats.is_new(first(each)) for each in packet_ids)
    return repeats


def test_only_a_flagged_message_with_the_same_identifier_and_content_is_a_repeat():
    repeats = Repeats(having(1, 2, 3).text)
    messages = again(1), again(2, b"other"), first(3), again(4)
    assert list(map(repeats.is_new, messages)) == [False, True, True, True]


def test_a_mark_goes_once_its_acknowledgement_has_been_read():
    repeats = having(1, 2)
    settled = repeats.settled
    repeats.is_new(first(3))
    repeats.forget_until(settled)
    assert repeats.text == having(3).text


def test_marks_stay_while_repeats_are_still_coming():
    repeats = having(1, 2, 3)
    repeats.begin(has_session=True)
    assert not repeats.is_new(again(2))
    repeats.forget_until(repeats.settled)
    assert not repeats.is_new(again(3))
    assert repeats.is_new(first(4))
    repeats.forget_until(repeats.settled)
    assert repeats.text is None


def test_a_new_session_has_no_repeats():
    repeats = having(1)
    repeats.begin(has_session=False)
    assert repeats.is_new(again(1))
