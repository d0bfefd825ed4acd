import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from lambert_hpc.analysis.plots import style
from lambert_hpc.errors import InputError


def test_save_keeps_the_dots_of_a_name_and_repeats_its_bytes(tmp_path):
    def saved():
        figure = style.new_figure(2, 1)
        figure.subplots().set_xlabel("x (10³ km)")
        style.save(figure, tmp_path / "new" / "eps0.2")
        return {path.name: path.read_bytes() for path in (tmp_path / "new").iterdir()}

    files = saved()
    assert sorted(files) == ["eps0.2.pdf", "eps0.2.png"]
    assert imread(tmp_path / "new" / "eps0.2.png").shape[:2] == (300, 600)
    assert files["eps0.2.pdf"].startswith(b"%PDF")
    assert b"/Type3" not in files["eps0.2.pdf"]
    assert saved() == files


def test_a_failed_write_leaves_the_earlier_figure(tmp_path, monkeypatch):
    def disk_full(file, **options):
        file.write(b"half")
        raise OSError(28, "")

    (tmp_path / "figure.png").write_bytes(b"earlier")
    figure = Figure()
    monkeypatch.setattr(figure, "savefig", disk_full)
    with pytest.raises(InputError, match=r"figure\.png: No space left"):
        style.save(figure, tmp_path / "figure")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("figure.png", b"earlier")]


@pytest.mark.parametrize(("size_km", "name"), [(0, "mm"), (4e-4, "mm"), (0.02, "m"), (130, "km"), (2e4, "10³ km")])
def test_units_follow_the_size(size_km, name):
    assert style.Unit.fitting(size_km).name == name
