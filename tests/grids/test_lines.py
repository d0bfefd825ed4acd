from launch import run_script

TRANSPOSES = """
    import itertools
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.grids.box import Box
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.grids.lines import Lines, Transpose

    def labels(lines):
        i, j, k = lines.nodes()
        return i + 100.0 * j + 10000 * k

    world, points = MPI.COMM_WORLD, (7, 11, 10)
    for comm in world, world.Split(world.rank // 2):
        grid = Grid(Box(-np.ones(3), np.array(points, float), points), comm)
        block = grid.coordinates() @ [1, 100, 10000]
        for first, second in itertools.product(range(3), repeat=2):
            lines, others = Lines(points, first, comm), Lines(points, second, comm)
            counts = comm.allgather(lines.shape[0])
            assert sum(counts) * points[first] == 770 and max(counts) <= 1.5 * min(counts)
            assert np.all(np.diff(labels(lines), axis=1) == 100**first)

            out, across = Transpose(grid, lines, comm), Transpose(lines, others, comm)
            np.testing.assert_array_equal(out(block), labels(lines))
            np.testing.assert_array_equal(across(out(block)), labels(others))
            np.testing.assert_array_equal(out.back(across.back(labels(others))), block)
            holed = np.where(block % 3, block, -np.inf)
            np.testing.assert_array_equal(out.back(out(holed)), holed)
"""


def test_each_node_reaches_its_line_and_comes_back_on_3_2_and_1_ranks():
    result = run_script(TRANSPOSES, ranks=3)
    assert result.returncode == 0, result.stderr
