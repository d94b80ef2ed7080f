import numpy as np
import pytest

from integrators import BrownianPaths


def increments(steps, paths=5, rng=0, **options):
    return BrownianPaths(steps=steps, paths=paths, rng=rng, **options).increments()


@pytest.mark.parametrize("coarse", [1, 8, 3, 250])
def test_finer_grids_sample_the_same_path(coarse):
    fine = increments(coarse * 64, m=2).reshape(coarse, 64, 2, 5).sum(axis=1)
    np.testing.assert_allclose(fine, increments(coarse, m=2), atol=1e-14)


def test_unrelated_grids_share_the_end_point():
    np.testing.assert_allclose(increments(1001).sum(axis=0), increments(64).sum(axis=0), atol=1e-13)


@pytest.mark.parametrize("steps", [1024, 777, 1000])
def test_a_path_does_not_depend_on_its_batch(steps):
    paths = BrownianPaths(steps=steps, paths=700, rng=3)
    assert np.array_equal(paths[613:614].increments(), paths.increments()[:, :, 613:614])


@pytest.mark.parametrize("steps", [12, 16, 131])
def test_increments_are_white_with_variance_h(steps):
    paths = 20000
    z = increments(steps, paths, m=2, duration=3.0).reshape(-1, paths) / np.sqrt(3.0 / steps)
    assert np.abs(z @ z.T / paths - np.eye(len(z))).max() < 5 * np.sqrt(2 / paths)


def test_neighbouring_seeds_share_nothing():
    assert not np.intersect1d(increments(8, 200, rng=0), increments(8, 200, rng=1)).size


def test_blocks_stay_small():
    sizes = [block.size for block in BrownianPaths(steps=2**16, paths=64, rng=0).blocks()]
    assert sum(sizes) == 2**22
    assert max(sizes) <= 2**17


def test_pinned_paths_keep_their_points_and_their_bridges():
    paths = BrownianPaths(steps=6, paths=4, rng=1)
    shifted = paths.through(paths.increments() + 1)
    np.testing.assert_allclose(shifted.at(48).increments(), paths.at(48).increments() + 1 / 8)
    np.testing.assert_allclose(shifted.at(2).increments(), paths.at(2).increments() + 3)


def test_any_divisor_sums_the_same_path():
    paths = BrownianPaths(steps=60, paths=3, rng=1)
    summed = paths.increments().reshape(10, 6, 1, 3).sum(axis=1)
    np.testing.assert_allclose(paths.at(10).increments(), summed)
    with pytest.raises(ValueError, match="does not fit"):
        paths.at(7)


def test_generators_and_seed_sequences_replay_through_the_seed():
    for rng in (np.random.default_rng(1), np.random.SeedSequence(1), None):
        paths = BrownianPaths(steps=4, paths=5, rng=rng)
        assert np.array_equal(paths.increments(), increments(4, rng=paths.seed))
