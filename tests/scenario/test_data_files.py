"""Samples in CSV and .npy files, and densities in HDF5."""

import io

import h5py
import numpy as np
import pytest

from lambert_hpc.errors import InputError

POINTS = np.random.default_rng(0).normal([5000, -10000, 2100], [30, 10, 5], (12, 3)).round(3)
WEIGHTS = np.arange(1, 13) / 8


def table(header="x,y,z,weight\n", row="{x},{y},{z},{w}\n"):
    rows = enumerate(zip(POINTS, WEIGHTS, strict=True))
    return header + "".join(row.format(i=i, x=x, y=y, z=z, w=w) for i, ((x, y, z), w) in rows)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


SEMICOLONS = table().replace(",", ";").replace(".", ",")
GROUPED = table("x;y;z;w\n", "{x:,.3f};{y:,.3f};{z:,.3f};{w}\n")
FORMS = {
    "clean": (table(), ""),
    "byte-order mark": (table().encode("utf-8-sig"), ""),
    "UTF-16 with tabs": (table().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ""),
    "decimal commas": ("sep=;\n" + SEMICOLONS, ""),
    "thousands": (GROUPED, ""),
    "thousands and decimal commas": (GROUPED.translate(str.maketrans(",.", ".,")), ""),
    "quoted decimal commas": (table(row='"{x}";"{y}";"{z}";"{w}"\n').translate(str.maketrans(".;", ",,")), ""),
    "titles and blank rows": ("Run 3 of 10 in 2026,,,\n\n" + table().replace("\n", ",\n,,,\n"), ""),
    "order and case": (table(",Weight, Z (km) ,name,X [KM],pos_y\n", '{i},{w},{z},"a,\nb",{x},{y}\n'), ""),
    "metres": (table("x_m,y_m,z_m,w\n", "{x}e3,{y}e3,{z}e3,{w}\n"), ""),
    "a row of units": (table("x,y,z,w\nm,m,m,-\n", "{x}e3,{y}e3,{z}e3,{w}\n"), ""),
    "savetxt": (table("# x y z weight\n# draws of x y z in km\n", " {x:.18e}  {y} {z} {w}\n"), ""),
    "named by key": (table("a,b,c,d,e\n", "{i},{w},{x},{y},{z}\n"), 'columns = ["", "weight", "x", "y", "z"]'),
    "npy": (npy(np.column_stack([POINTS, WEIGHTS])), ""),
    "npy with fields": (npy(np.rec.fromarrays([WEIGHTS, *POINTS.T], names="w,x,y,z")), ""),
}


@pytest.mark.parametrize("form", FORMS)
def test_samples_read_the_same_however_saved(load_file, form):
    scenario = load_file(*FORMS[form])
    np.testing.assert_allclose(scenario.start.mean_km, np.average(POINTS, 0, WEIGHTS), rtol=1e-13)
    np.testing.assert_allclose(scenario.start.covariance_km2, np.cov(POINTS.T, aweights=WEIGHTS, ddof=0), rtol=1e-9)
    assert "Silverman's rule" in scenario.notes[-1]


def test_three_bare_columns_are_positions(load_file):
    scenario = load_file(table("", "{x},{y},{z}\n"), "bandwidth = 0.5")
    np.testing.assert_allclose(scenario.start.mean_km, POINTS.mean(axis=0), rtol=1e-13)
    assert "0.5 sigmas (as given)" in scenario.notes[-1]


def test_an_ambiguous_mark_is_asked_for(load_file):
    text = table("x;y;z\n", "{x:,.0f};{y:,.0f};{z:,.0f}\n")
    with pytest.raises(InputError, match="decimal mark or a thousands separator"):
        load_file(text)
    np.testing.assert_allclose(load_file(text, 'decimal_mark = "."').start.mean_km, POINTS.round().mean(axis=0))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(""), "4 columns and no header"),
        (table("lat,lon,alt\n", "{x},{y},{z}\n"), "line 1: cannot tell x, y and z"),
        (table("5000,,2100\n", "{x},{y},{z}\n"), "line 1: .* neither a title nor a whole sample"),
        (table("x,y,z,X\n"), "could each be x"),
        (table("x_m,y,z,w\n"), "no unit for the others"),
        (table().replace(".", ","), "line 2: expected 4 values, not 8"),
        (table() + "#N/A,1,2,3\n", "line 14: '#N/A' is not a finite number"),
        (table() + "1,nan,2,3\n", "line 14: 'nan'"),
        (table() + '1,"2,3,4\n', "line 14: a quotation mark"),
        (SEMICOLONS + "1.5;2;3;4", "line 14: '1.5' .* decimal mark ','"),
        ("x,y,z\n", "no samples"),
        (b"PK\x03\x04", "workbook"),
        (npy(POINTS.T), r"shape \(3, 12\)"),
        (npy(POINTS)[:-9], "not a whole .npy file"),
        (npy(POINTS.astype(object)), "not a whole .npy file of numbers"),
        (npy(POINTS.astype(complex)), "real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faulty_samples_are_refused_by_name(load_file, content, message):
    with pytest.raises(InputError, match=message):
        load_file(content)


def write_density(path, order="xyz", **changes):
    values = np.zeros((5, 6, 7))
    values[1, 2, 5] = 3
    attributes = {"origin_km": [7000, 0, 0], "spacing_km": [1, 2, 3], "axis_order": np.bytes_(order)} | changes
    with h5py.File(path, "w") as file:
        file["density"] = values if order == "xyz" else values.T
        file["density"].attrs.update({key: value for key, value in attributes.items() if value is not None})


@pytest.mark.parametrize("order", ["xyz", "zyx"])
def test_a_peak_in_a_gridded_file_lies_where_it_belongs(load, tmp_path, order):
    write_density(tmp_path / "d.h5", order)
    density = load('file = "d.h5"').start
    np.testing.assert_allclose(density.mean_km, [7001, 4, 15])
    np.testing.assert_allclose(density.covariance_km2, np.diag([1, 4, 9]) / 6)
    assert density.log_density(density.mean_km) == pytest.approx(-np.log(6))
    assert load('file = "d.h5"\norigin_km = [8000, 0, 0]').start.mean_km[0] == 8001
    (tmp_path / "d.h5").write_bytes(b"")
    with pytest.raises(InputError, match="has changed"):
        density.log_density(density.mean_km)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"axis_order": None}, "", "needs axis_order"),
        ({"format_version": 2}, "", "format_version 2"),
        ({"spacing_km": [1, 0, 1]}, "", "spacing_km must be positive"),
        ({}, 'dataset = "rho"', r"no dataset 'rho'.*\['density'"),
        ({}, 'dataset = "huge"', r"at most 1024\^3"),
    ],
)
def test_faulty_gridded_files_are_refused_by_name(load, tmp_path, changes, keys, message):
    write_density(tmp_path / "d.h5", **changes)
    with h5py.File(tmp_path / "d.h5", "a") as file:
        file.create_dataset("huge", (10**5,) * 3, "f4", chunks=True).attrs.update(file["density"].attrs)
    with pytest.raises(InputError, match=message):
        load(f'file = "d.h5"\n{keys}')


def test_a_truncated_gridded_file_is_refused(load_file, examples):
    with pytest.raises(InputError, match="HDF5 cannot read"):
        load_file((examples / "data/ring.h5").read_bytes()[:9000])
