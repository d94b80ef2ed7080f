import mpmath
import numpy as np
import pytest
from scipy import stats

from integrators.brownian import compiled_normals as generator
from integrators.brownian import normals

U = np.uint64


@pytest.mark.parametrize(
    ("words", "expected"),
    [  # the known-answer vectors of Random123 for philox4x32-10
        ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_published_values(words, expected):
    assert np.ravel(normals.philox(*np.array(words, dtype=U)[:, None])).tolist() == expected


def test_box_muller_agrees_with_high_precision_out_to_the_extremes():
    random = np.random.default_rng(0).integers(2**64, size=200, dtype=U)
    words = np.concatenate([random, np.array([0, 2**12, 2**64 - 1, 2**64 - 2**20], dtype=U)])
    x, y = normals.on_circle(normals.squared_radius(words), words[::-1].copy())
    with mpmath.workdps(40):
        for word, other, *point in zip(words.tolist(), words[::-1].tolist(), x, y, strict=True):
            radius = mpmath.sqrt(-2 * mpmath.log(1 - mpmath.mpf(word >> 12) / 2**52))
            angle = (mpmath.mpf(other >> 12) / 2**52 - 0.5) * mpmath.pi / 2
            expected = [float(radius * mpmath.cos(angle)), float(radius * mpmath.sin(angle))]
            expected = np.array(expected[:: -1 if other & 1 else 1]) * (-1 if other & 2 else 1)
            np.testing.assert_allclose(point, expected, rtol=1e-15)


def test_compiled_generator_gives_the_same_bits():
    arguments = (2**63 + 12345, normals.BASE_GRID, 2**33 + 1, 6, 3, range(5, 42))
    rows = normals.normal_rows(*arguments)
    assert np.array_equal(generator.normal_rows(*arguments), rows)
    arguments = (rows, 4, 99, 7, 0.25, 5)
    assert np.array_equal(generator.refine(*arguments), normals.refine(*arguments))
    arguments = (rows[0, 0].view(U), np.arange(37.0), 2)
    assert np.array_equal(generator.bridge_normals(*arguments), normals.bridge_normals(*arguments))


def test_law_holds_in_the_far_tails():
    edges = np.array([-np.inf, -5, -4.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 4.5, 5, np.inf])
    counts = shrunk = 0
    for block in range(10):
        z = generator.normal_rows(7, 0, 4000 * block, 4000, 1, range(1000))
        counts, shrunk = (
            counts + np.histogram(z, edges)[0],
            shrunk + np.histogram(z * 0.998, edges)[0],
        )
    expected = np.diff(stats.norm.cdf(edges)) * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    assert stats.chisquare(shrunk, expected).pvalue < 1e-4
