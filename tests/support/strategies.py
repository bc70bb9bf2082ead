"""Traffic for property tests: sound messages of every dialect, damaged ones, and noise."""

from hypothesis import strategies as st

from tests.support.messages import COUNT, DIALECTS, PAIR, in_dialect, message, specifiers, tiny_set

fields = st.sampled_from([COUNT, PAIR, ((0, 322, 4), (0, 82, 3))]) | st.lists(
    st.tuples(st.sampled_from([0, 32473, 0xF0AA00AA]), st.integers(0, 400), st.integers(0, 9)),
    max_size=4,
)
records = st.sampled_from([4, 5, 7, 8, 20]).flatmap(lambda n: st.binary(min_size=n, max_size=n))
sound = st.builds(
    lambda dialect, fields, records, sequence, which: in_dialect(
        dialect, fields, records, sequence
    )[which],
    st.sampled_from(DIALECTS),
    fields,
    records,
    st.integers(0, 5) | st.integers(0, 255),
    st.sampled_from([0, 1, 1, 1]),
)
sets = st.builds(tiny_set, st.sampled_from([2, 3, 9, 128, 128, 129]), records) | st.builds(
    lambda number, fields: tiny_set(2, bytes([number, len(fields)]) + specifiers(fields)),
    st.sampled_from([128, 129]),
    fields,
)
assembled = st.builds(
    message,
    st.integers(0, 15),
    st.integers(0, 3),
    st.lists(sets, max_size=3).map(b"".join) | st.binary(max_size=12),
    st.none() | st.sampled_from([0, 1, 2, 128]),
    st.booleans(),
)


def _damage(octets, at, value):
    at %= len(octets)
    return octets[:at] + bytes([value]) + octets[at + 1 :]


damaged = st.builds(_damage, sound, st.integers(0, 60), st.integers(0, 255))
datagrams = st.one_of(
    sound,
    sound,
    assembled,
    damaged,
    st.binary(max_size=30),
    st.lists(sound | assembled, max_size=3).map(b"".join),
)
traffic = st.lists(
    st.tuples(
        datagrams,
        st.sampled_from(["10.0.0.1", "10.0.0.1", "10.0.0.2", "fd00::1"]),
        st.sampled_from([1, 1, 2]),
        st.sampled_from([1, 3000]),
    ),
    max_size=25,
)


def pieces(octets, cuts):
    ends = sorted({0, len(octets), *(cut % (len(octets) + 1) for cut in cuts)})
    return [octets[start:end] for start, end in zip(ends, ends[1:], strict=False)]  # noqa: RUF007


cuts = st.lists(st.integers(0, 2000), max_size=40)
