import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coded_als.codes.entangled import EntangledCode, spread_angles
from tests.support.reference import relative_error


def coded_answers(code, angles, sizes, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal(sizes[:2]), rng.standard_normal(sizes[::2])
    return a.T @ b, np.array([code.left_fold(t)(a).T @ code.right_fold(t)(b) for t in angles])


@given(
    parts=st.tuples(st.integers(1, 3), st.integers(1, 2), st.integers(1, 3)),
    spare=st.integers(0, 2),
    sizes=st.tuples(st.integers(1, 11), st.integers(1, 11), st.integers(1, 11)),
    seed=st.integers(0, 1000),
)
def test_every_set_of_threshold_answers_decodes(parts, spare, sizes, seed):
    p, q, r = parts
    code = EntangledCode(p, q, r)
    assert code.threshold == p * q * r + r - 1
    angles = spread_angles(code.threshold + spare)
    expected, answers = coded_answers(code, angles, sizes, seed)
    for chosen in map(list, itertools.combinations(range(len(angles)), code.threshold)):
        decoded = code.decode(code.decoding(angles[chosen]), answers[chosen], expected.shape)
        assert relative_error(decoded, expected) < 1e-9


@pytest.mark.parametrize(("h", "workers"), [(2, 7), (3, 13), (3, 50), (4, 50), (5, 50), (6, 50)])
def test_random_sets_that_the_guard_accepts_decode(h, workers):
    code, angles = EntangledCode(h, 1, h), spread_angles(workers)
    expected, answers = coded_answers(code, angles, (61, 61, 5))
    rng = np.random.default_rng(h)
    accepted = 0
    for _ in range(500):
        chosen = rng.permutation(workers)[: code.threshold]
        decoding = code.decoding(angles[chosen])
        if decoding.is_accurate("float64"):
            accepted += 1
            decoded = code.decode(decoding, answers[chosen], expected.shape)
            assert relative_error(decoded, expected) < 1e-9
    assert accepted >= 480


def test_the_guard_refuses_one_arc_until_more_answers_repair_it():
    code, angles = EntangledCode(4, 1, 4), spread_angles(50)
    expected, answers = coded_answers(code, angles, (40, 40, 3))

    def error(count):
        decoded = code.decode(code.decoding(angles[:count]), answers[:count], expected.shape)
        return relative_error(decoded, expected)

    assert error(code.threshold) > 1e-8
    enough = next(n for n in range(19, 51) if code.decoding(angles[:n]).is_accurate("float64"))
    assert enough > code.threshold
    assert error(enough) < 1e-9


def test_a_share_is_the_same_in_panels():
    code, a = EntangledCode(3, 1, 4), np.random.default_rng(0).standard_normal((21, 10))
    pieces = [code.left_fold(1.0)(a, slice(start, start + 2)) for start in (0, 2, 4)]
    np.testing.assert_allclose(np.vstack(pieces), code.left_fold(1.0)(a), atol=1e-14)
    np.testing.assert_allclose(code.left_fold(1.0).T(a.T), code.left_fold(1.0)(a).T, atol=1e-14)


@pytest.mark.parametrize(("parts", "workers"), [((2, 1, 2), 9), ((3, 2, 2), 17), ((6, 1, 1), 30)])
def test_the_planners_shortcut_gives_the_decoders_amplification(parts, workers):
    code, angles = EntangledCode(*parts), spread_angles(workers)
    for missing in ([], [0], [0, 1, 2, 3], [1, 4, 8]):
        direct = code.decoding(np.delete(angles, missing)).amplification
        assert code.amplification_without(angles[missing], workers) == pytest.approx(direct)


def test_too_few_or_repeated_answers_are_refused():
    code = EntangledCode(2, 1, 2)
    with pytest.raises(ValueError, match="needs 5 answers, not 4"):
        code.decoding(spread_angles(4))
    assert not code.decoding(np.array([0, 1, 2, 3, 3.0])).is_accurate("float64")
