from mediator.model.memo import Memory


def test_functions_share_a_bounded_memory_and_keep_their_own_results():
    memory, asked = Memory(3), []
    double = memory.remember(lambda n: asked.append(n) or 2 * n)
    negate = memory.remember(lambda n: asked.append(-n) or -n)
    assert [double(1), negate(1), double(2), double(1), negate(1)] == [2, -1, 4, 2, -1]
    assert asked == [1, -1, 2]
    assert [double(3), negate(1), double(3)] == [6, -1, 6]
    assert asked[3:] == [3, -1]
