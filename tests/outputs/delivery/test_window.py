from mediator.outputs.delivery.window import MOST_RECORDS, Window


def test_a_quiet_route_does_not_pin_the_journal():
    window = Window(10, 1000)
    window.add(0, 5, 30, now=0)
    window.add(5, 9, 30, now=1)  # records for other routes
    assert [window.start(end, 99, is_waiting=False) for end in (9, MOST_RECORDS + 1)] == [
        0,
        MOST_RECORDS + 1,
    ]


def test_one_large_acknowledgement_does_not_widen_the_window():
    window = Window(0, 250)
    for position in range(0, 100, 10):
        window.parcels.append(position)
    window.add(0, 100, 1000, now=0)
    assert window.start(100, 1, is_waiting=False) == 70
