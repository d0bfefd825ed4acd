from lambert_hpc.cli.main import main
from lambert_hpc.scenario.load import load_scenario
from launch import ROOT

SHIPPED = [path.relative_to(ROOT) for folder in ("run/scenarios", "meshes") for path in (ROOT / folder).glob("*.toml")]


def test_the_list_names_every_scenario_and_mesh(capsys):
    assert main(["examples"]) == 0
    listed = capsys.readouterr().out.split()
    assert SHIPPED
    assert all(str(name) in listed for name in SHIPPED)


def test_copies_find_their_meshes_and_data(tmp_path):
    assert main(["examples", str(tmp_path / "new folder")]) == 0
    copies = list((tmp_path / "new folder/run/scenarios").glob("*.toml"))
    assert copies
    assert all(load_scenario(copy).flight_time_s > 0 for copy in copies)


def test_an_edited_copy_is_kept(tmp_path, capsys):
    assert main(["examples", str(tmp_path)]) == 0
    assert main(["examples", str(tmp_path)]) == 0
    edited, deleted = tmp_path / SHIPPED[-1], tmp_path / SHIPPED[0]
    edited.write_text("# mine")
    deleted.unlink()
    assert main(["examples", str(tmp_path)]) == 2
    assert str(edited) in capsys.readouterr().err
    assert edited.read_text() == "# mine"
    assert not deleted.exists()


def test_a_file_in_the_way_is_bad_input(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["examples", str(tmp_path / "file")]) == 2
    assert "cannot copy" in capsys.readouterr().err
