"""Fields that one rank holds whole."""

import numpy as np
import pytest

from lambert_hpc.grids.lattices import continued


@pytest.mark.parametrize("axis", range(3))
def test_a_plane_is_continued_from_its_sliver_however_steeply_the_field_falls_to_it(axis):
    along, across, other = np.indices((9, 14, 12))
    field = across - 2.0 * other - 30 * 2.0**along
    known = (along < 7) | ((along == 7) & (across < 2))
    whole = continued(np.moveaxis(np.where(known, field, np.nan), 0, axis), 3)
    np.testing.assert_allclose(np.moveaxis(whole, axis, 0)[:8], field[:8], atol=1e-9)
