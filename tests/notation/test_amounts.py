from mediator.notation.amounts import parse_duration, parse_size


def test_sizes_and_durations_take_units():
    assert [parse_size(t) for t in ("512", "1GiB", "1.5 kB", "2M", "1_000")] == [
        512,
        2**30,
        1500,
        2**21,
        1000,
    ]
    assert [parse_duration(t) for t in ("5", "250ms", "1h 30m", "2 days")] == [
        5,
        0.25,
        5400,
        172800,
    ]
