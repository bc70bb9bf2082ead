import pytest

from mediator.model.elements import NO_PROFILE
from mediator.model.state import Batch
from mediator.model.template import Field, Layout
from mediator.status.history import POINTS, History

OCTETS, PACKETS = (Layout.of([Field(0, number, 4)]) for number in (1, 2))


def note(history, layout, *numbers):
    records = b"".join(number.to_bytes(4) for number in numbers)
    history.note(Batch(numbers[-1], [("10.0.0.1", 1, 256, layout, 0, records)]))


def plotted(history):
    series = history.readings("10.0.0.1", NO_PROFILE)
    return {each["name"]: [value for _, value in each["points"]] for each in series}


@pytest.mark.parametrize("layouts", [[OCTETS], [OCTETS, PACKETS]])
def test_a_plot_has_the_last_record_of_each_of_the_latest_messages(layouts):
    history = History()
    for number in range(1, 100):
        for layout in layouts:
            note(history, layout, 0, number)
        latest = list(range(1, number + 1))[-POINTS:]
        assert list(plotted(history).values()) == [latest] * len(layouts)


def test_a_meter_keeps_the_plots_of_its_four_latest_layouts():
    history = History()
    for number in (1, 2, 3, 10, 1, 14):
        note(history, Layout.of([Field(0, number, 4)]), number)
    assert list(plotted(history).values()) == [[14], [1, 1], [10], [3]]


def test_the_last_record_of_each_layout_can_be_stored():
    history, restored = History(), History()
    for number, layout in enumerate([OCTETS, PACKETS] * 2, 1):
        note(history, layout, number)
    restored.restore("10.0.0.1", history.packed("10.0.0.1"))
    assert list(plotted(restored).items()) == [("packetDeltaCount", [4]), ("octetDeltaCount", [3])]
