"""The operator, its preconditioners and the dips, on one rank and across the borders of several."""

from pathlib import Path

import pytest

from launch import run_script
from pde import rank_checks


@pytest.mark.parametrize("check", rank_checks.ALL, ids=lambda check: check.__name__)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize(
    ("ranks", "checks"), [(2, rank_checks.ON_ANY_LAYOUT), (3, rank_checks.ALL), (8, rank_checks.ON_ANY_LAYOUT)]
)
def test_on_several_ranks(ranks, checks):
    """Eight ranks cut all three axes."""
    result = run_script(Path(rank_checks.__file__), *(check.__name__ for check in checks), ranks=ranks)
    assert result.returncode == 0, result.stderr
