"""The polynomial that solves short steps."""

import numpy as np
import pytest

from lambert_hpc.pde import chebyshev
from lambert_hpc.pde.coefficients import Step


@pytest.mark.parametrize("weight", [0.003, 0.1, 0.5])
@pytest.mark.parametrize("e_folds", [3, 7, 12])
def test_the_polynomial_cuts_every_error_by_about_what_is_asked_and_removes_the_smoothest(weight, e_folds):
    step = Step(1.0, False, np.array([-weight] * 3 + [0] * 3) / 10, None, False)
    eigenvalues = np.linspace(1, step.largest_eigenvalue, 1000)
    weights = chebyshev.relaxations(step, chebyshev.degree_for(step, e_folds))
    left = np.prod([1 - share * eigenvalues / step.centre for share, _ in weights], axis=0)
    assert abs(left[0]) < 1e-12
    assert np.abs(left).max() < np.exp(1 - e_folds)
