"""The layouts of any number of ranks, checked without running them."""

import itertools
import math

import numpy as np
import pytest

from lambert_hpc.grids.coarsening import Descent
from lambert_hpc.grids.decomposition import NARROWEST, Layout, process_grid
from lambert_hpc.grids.halo import faces_of
from lambert_hpc.grids.lines import pencil_array


def holders(layout, ranks):
    counts = np.zeros(layout.points, int)
    for first, sizes in map(layout.block, range(ranks)):
        counts[tuple(map(slice, first, np.add(first, sizes)))] += 1
    return counts


@pytest.mark.parametrize("seed", range(20))
def test_any_ranks_own_each_node_once_on_every_level(seed):
    generator = np.random.default_rng(seed)
    points, ranks = tuple(generator.integers(4, 70, 3).tolist()), int(generator.integers(1, 300))
    owned = held = Layout.even(points, ranks)
    for axes in generator.random((4, 3)) < 0.8:
        assert (holders(owned, ranks) == 1).all()
        for widths in (np.diff(spans)[np.diff(spans) > 0] for spans in owned.spans):
            assert len(widths) == 1 or widths.min() >= NARROWEST
        descent = Descent(owned, held, axes, (4, 4, 4), 0)
        owned, held = descent.owned, descent.held


def test_awkward_counts_leave_few_ranks_idle():
    assert process_grid((96, 96, 96), 27) == (3, 3, 3)
    assert process_grid((8, 8, 8), 67) == (2, 2, 2)
    for ranks in 17, 19, 127, 4099:
        assert 0.9 * ranks < math.prod(process_grid((256, 256, 256), ranks)) <= ranks


def test_a_rank_has_six_neighbours_and_each_expects_what_it_is_sent():
    layout, shell = Layout.even((98, 96, 95), 27), np.zeros((36, 36, 37))
    faces = [list(itertools.chain(*faces_of(layout, rank))) for rank in range(28)]
    assert (len(faces[13]), faces[27]) == (6, [])
    for rank, face in ((rank, face) for rank, own in enumerate(faces) for face in own):
        (back,) = (other for other in faces[face.rank] if other.rank == rank)
        assert shell[face.sent].shape == shell[back.received].shape


def test_pencils_are_nearly_square():
    for ranks in range(1, 5000):
        rows, columns = pencil_array(ranks)
        assert ranks - rows < rows * columns <= ranks
        assert rows + columns <= 2.4 * math.sqrt(ranks)
