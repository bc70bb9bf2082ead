from mediator.wire.slices import Slices


def test_slices_read_like_a_list():
    slices = Slices(b"abcdef and padding", [1, 3, 2])
    assert list(slices) == [b"a", b"bcd", b"ef"]
    assert (len(slices), slices[-1], slices[1:]) == (3, b"ef", [b"bcd", b"ef"])
