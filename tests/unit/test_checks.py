import numpy as np
import pytest

from coded_als.codes.entangled import EntangledCode, spread_angles
from master_service.cluster.schemes.entangled import Operand
from tests.support.reference import noise


def awkward_pairs(size):
    """Left and right factors whose rounding errors pile up, cancel, or sit in one place."""
    positive, spike = np.abs(noise(size + 20, size)), noise(size, size)
    spike[0, 0] = 1e5
    d = positive.T @ positive
    leading = np.linalg.eigh(d)[1][:, ::-1]
    yield d, leading[:, :2]
    yield d, leading[:, 1:4]
    yield np.full((size, size), 0.1), np.full((size, 1), 0.3)
    yield spike, noise(size, 3)
    yield np.eye(size), np.eye(size)[:, -1:]
    yield np.full((20 * size, 2), 0.1), np.full((20 * size, 2), 0.7)
    yield np.zeros((size, size)), noise(size, 1)


def discrepancies(code, workers, a, b, spoil=lambda answer: answer):
    """Of the product, and of each answer. `spoil` changes the first."""
    angles = np.random.default_rng(0).permutation(spread_angles(workers))[: code.threshold]
    folds = [(code.left_fold(angle), code.right_fold(angle)) for angle in angles]
    answers = [left(a).T @ right(b) for left, right in folds]
    answers[0] = spoil(answers[0])
    decoding, check = code.decoding(angles), Operand("A", a).check(transposed=False)
    product = code.decode(decoding, answers, (a.shape[1], b.shape[1]))
    each = [check.answer_discrepancy(*f, b, y) for f, y in zip(folds, answers, strict=True)]
    return check.product_discrepancy(b, product, decoding), each


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    ("parts", "workers"),
    [
        ((1, 1, 1), 1),
        ((5, 1, 1), 7),
        ((2, 2, 1), 4),
        ((50, 1, 1), 50),
        ((6, 1, 6), 50),
        ((1, 1, 25), 49),
    ],
)
def test_rounding_alone_stays_well_inside_the_allowance(parts, workers, precision):
    for size in (3, 100, 700):
        for a, b in awkward_pairs(size):
            whole, each = discrepancies(
                EntangledCode(*parts), workers, a.astype(precision), b.astype(precision)
            )
            assert max(whole, *each) < 0.5


@pytest.mark.parametrize(("precision", "error"), [("float32", 1e-2), ("float64", 1e-9)])
@pytest.mark.parametrize("parts", [(5, 1, 1), (2, 1, 2), (2, 2, 1)])
def test_a_slightly_wrong_answer_is_caught_and_only_it_is_blamed(parts, precision, error):
    a, b = noise(300, 301).astype(precision), noise(300, 8).astype(precision)
    whole, each = discrepancies(EntangledCode(*parts), 7, a, b, lambda answer: answer * (1 + error))
    assert min(whole, each[0]) > 1 > max(each[1:])
