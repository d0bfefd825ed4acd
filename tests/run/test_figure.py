import sys

import pytest
from matplotlib.image import imread

from launch import ROOT, run


@pytest.mark.skipif(sys.prefix != str(ROOT / ".venv"), reason="run/figure uses the checkout's own environment")
def test_the_readmes_figure_is_remade(tmp_path):
    result = run([ROOT / "run" / "figure", "new.png"], cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    paths = tmp_path / "new.png", ROOT / "docs/images/transfer.png"
    assert all(path.stat().st_size < 300_000 for path in paths)
    new, kept = (imread(path)[..., :3] for path in paths)
    assert new.shape == pytest.approx(kept.shape, rel=0.05)
    assert new.mean(axis=(0, 1)) == pytest.approx(kept.mean(axis=(0, 1)), abs=0.01)
