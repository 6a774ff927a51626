import numpy as np
import pytest

from ndre.linalg.elimination import complete_pivoting

RNG = np.random.default_rng(0)


def product(F, d, H):
    return (F * d[..., None, :]) @ H.swapaxes(-1, -2)


def test_a_graded_matrix_keeps_the_digits_of_every_entry():
    scales = 10.0 ** np.array([-8, 0, -20, -3])
    Z = (RNG.random((4, 4)) + 4 * np.eye(4)) * np.outer(scales, scales)
    assert product(*complete_pivoting(Z)) == pytest.approx(Z, rel=1e-14, abs=0)


@pytest.mark.parametrize(("rank", "kept"), [(2, 2), (1, 2), (None, 4)])
def test_only_rounding_is_left_out(rank, kept):
    Z = RNG.random((3, 6, 2)) @ RNG.random((3, 2, 4))
    Z[1] = 0
    F, d, H = complete_pivoting(Z, rank)
    assert d.shape == (3, kept) and product(F, d, H) == pytest.approx(Z, abs=1e-14)
