"""A kernel refuses what it would misread."""

import numpy as np
import pytest

from lambert_hpc import kernels


def test_a_call_converts_its_numbers_and_fills_its_last_array():
    kernels.call("to_single", np.int64(3), np.array([1.5, -2, 1e40]), out := np.ones(3, np.float32))
    assert out.tolist() == [1.5, -2, 0]


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((2, np.ones(2, np.float32), np.ones(2, np.float32)), TypeError, "an array of float32"),
        ((2, np.ones(2, np.dtype(float).newbyteorder()), np.ones(2, np.float32)), TypeError, "an array of [<>]f8"),
        ((2, np.ones(4)[::2], np.ones(2, np.float32)), ValueError, "contiguous"),
        ((2.0, np.ones(2), np.ones(2, np.float32)), TypeError, "integer"),
        ((2, np.ones(2)), ValueError, "longer"),
    ],
)
def test_arguments_that_differ_from_the_declaration_are_refused(arguments, error, cause):
    with pytest.raises(error, match=cause):
        kernels.call("to_single", *arguments)


def test_a_structure_has_the_order_of_its_declaration_and_needs_every_field():
    assert kernels.struct("Line", depth=5, theta=4, stiffness=3, step=2, first=1).tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(TypeError, match="has the fields"):
        kernels.struct("Line", first=1)
