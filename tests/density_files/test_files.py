"""Samples in CSV and .npy files, and densities in HDF5."""

import io

import h5py
import numpy as np
import pytest

import orbit_files as files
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
    "true minus signs": (table().replace("-", "\N{MINUS SIGN}"), ""),
    "Windows-1252": (("Größe ± 3°\n" + GROUPED.replace(",", "\N{NO-BREAK SPACE}")).encode("cp1252"), ""),
    "a comment in Shift JIS": (("# 軌道の目標\n" + table()).encode("shift_jis"), ""),
    "UTF-8 only after 300 kB": (table() + "# a comment\n" * 25_000 + "\N{MINUS SIGN}1,2,3,0\n", ""),
    "the end mark of DOS": (table() + "\x1a", ""),
    "decimal commas": ("sep=;\n" + SEMICOLONS, ""),
    "thousands": (GROUPED, ""),
    "thousands and decimal commas": (GROUPED.translate(str.maketrans(",.", ".,")), ""),
    "quoted decimal commas": (table(row='"{x}";"{y}";"{z}";"{w}"\n').translate(str.maketrans(".;", ",,")), ""),
    "titles and blank rows": ("Run 3 of 10 in 2026,,,\n\n" + table().replace("\n", ",\n,,,\n"), ""),
    "order and case": (table(",Weight, Z (km) ,name,X [KM],pos_y\n", '{i},{w},{z},"a,\nb",{x},{y}\n'), ""),
    "metres": (table("x_m,y_m,z_m,w\n", "{x}e3,{y}e3,{z}e3,{w}\n"), ""),
    "a row of units": (table("x,y,z,w\nm,m,m,-\n", "{x}e3,{y}e3,{z}e3,{w}\n"), ""),
    "units spelt out": (table("X (metres),Y (metres),Z (metres),w\n", "{x}e3,{y}e3,{z}e3,{w}\n"), ""),
    "titles about other things": ("# J2000, from ITRF; speeds in m/s, angles in degrees\n" + table(), ""),
    "savetxt": (table("# x y z weight\n# draws of x y z in km\n", " {x:.18e}  {y} {z} {w}\n"), ""),
    "named by key": (table("a,b,c,d,e\n", "{i},{w},{x},{y},{z}\n"), 'columns = ["", "weight", "x", "y", "z"]'),
    "npy": (npy(np.column_stack([POINTS, WEIGHTS])), ""),
    "npy, big-endian by columns": (npy(np.asfortranarray(np.column_stack([POINTS, WEIGHTS]), ">f8")), ""),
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
        (POINTS.tobytes(), "is not a text file"),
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


def test_a_gridded_file_may_begin_with_a_block_of_its_writers(load, tmp_path):
    with h5py.File(tmp_path / "d.h5", "w", userblock_size=512) as file:
        file["density"] = np.ones((3, 3, 3), "f4")
    keys = 'origin_km = [7000, 0, 0]\nspacing_km = 2\naxis_order = "xyz"'
    np.testing.assert_allclose(load(f'file = "d.h5"\n{keys}').start.mean_km, [7002, 2, 2])


def test_a_truncated_gridded_file_is_refused(load_file, examples):
    with pytest.raises(InputError, match="HDF5 cannot read"):
        load_file((examples / "data/ring.h5").read_bytes()[:9000])


XYZ = 'columns = ["x", "y", "z"]'


def in_unit(km_per_unit, header, separator=","):
    return header + "\n" + "".join(separator.join(map(repr, row)) + "\n" for row in (POINTS / km_per_unit).tolist())


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        *(
            (in_unit(km, header, separator), keys)
            for km, header, separator in (
                (1.852, "x (nmi),y (nmi),z (nmi)", ","),
                (1.852, "# x [nmi] y [nmi] z [nmi]", " "),
                (1.852, "X in nautical miles;Y in nautical miles;Z in nautical miles", ";"),
                (1.609344, "pos_x_miles,pos_y_miles,pos_z_miles", ","),
                (0.0003048, "x/ft,y/ft,z/ft", ","),
                (0.0003048, "x,y,z\nft,ft,ft", ","),
                (0.001, "x y z\n[m] [m] [m]", " "),
                (149597870.7, '"x (AU, ICRF)","y (AU, ICRF)","z (AU, ICRF)"', ","),
                (1, "x_eci_km,y_eci_km,z_eci_km", ","),
            )
            for keys in ("", XYZ)
        ),
        (in_unit(0.001, "a_m,b_m,c_m"), XYZ),
        (in_unit(0.001, "# x_m,y_m,z_m,note"), ""),
        (in_unit(1, "pos,pos,pos\nx,y,z"), ""),
        (in_unit(0.001, "a,b,c\nm,m,m"), XYZ),
        (in_unit(1, "r[0],r[1],r[2]"), XYZ),
        (in_unit(1, "k,m,n"), XYZ),
        (in_unit(1.852, "x (NM),y (NM),z (NM)"), 'columns = ["x_nmi", "y_nmi", "z_nmi"]'),
        (in_unit(0.0003048, "# units: feet"), 'columns = ["x_ft", "y_ft", "z_ft"]'),
        (npy(np.rec.fromarrays(POINTS.T / 1.852, names="a_nmi,b_nmi,c_nmi")), XYZ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "npy",
)
def test_a_files_own_unit_holds_with_or_without_columns(load_file, content, keys):
    np.testing.assert_allclose(load_file(content, keys).start.mean_km, POINTS.mean(axis=0), rtol=1e-13)


@pytest.mark.parametrize("keys", ["", XYZ])
@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x (furlongs),y (furlongs),z (furlongs)", "positions in 'furlongs'"),
        ("x [1000 km],y [1000 km],z [1000 km]", "positions in '1000 km'"),
        ("x_nm,y_nm,z_nm", "positions in 'nm'"),
        ("x,y,z\nRe,Re,Re", "positions in 're'"),
        ("x,y,z\nleagues,leagues,leagues", "'leagues'"),
        ("x_km,y_km,z_km\nm,m,m", "the unit m to a column that is also named as km"),
        ("# Positions in nautical miles\nx,y,z", "speaks of the unit 'nmi'"),
        ("# units: ft", "speaks of the unit 'ft'"),
        ("x_ecef,y_ecef,z_ecef", "Earth-fixed frame 'ECEF'"),
        ("# frame: ITRF2014\nx,y,z", "Earth-fixed frame 'ITRF2014'"),
        ("# CENTER_NAME = MOON\nx,y,z", "its centre is the Moon"),
    ],
)
def test_what_samples_state_is_not_dropped(load_file, header, message, keys):
    with pytest.raises(InputError, match=message):
        load_file(in_unit(1, header), keys)


def test_a_unit_in_columns_or_in_a_column_of_its_own_is_not_dropped(load_file):
    with pytest.raises(InputError, match="the unit m to a column that is also named as km"):
        load_file(in_unit(1, "x_m,y_m,z_m"), 'columns = ["x_km", "y_km", "z_km"]')
    with pytest.raises(InputError, match="speaks of the unit 'ft'"):
        load_file(in_unit(1, "# all in ft", " "), XYZ)
    with pytest.raises(InputError, match="speaks of the unit 'nmi'"):
        load_file(table("x,y,z,unit\n", "{x},{y},{z},nmi\n"))


def test_samples_in_another_inertial_frame_are_warned_of(load_file, tmp_path):
    (tmp_path / "target.tle").write_text(files.tle())
    target = 'file = "target.tle"\nsigma_km = 1'
    assert not load_file(in_unit(1, "x_teme,y_teme,z_teme"), target=target).warnings
    (warning,) = load_file(in_unit(1, "# in J2000\nx,y,z"), target=target).warnings
    assert warning == "start: its file names the frame EME2000, but its positions are taken to be in TEME"


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("x,y,z,weight\n", "{x},{y},{z},\n", ""),
        ("x,y,z,weight\n", "{x},{y},{z}\n", ""),
        ("w;x;y;z\n", ";{x};{y};{z}\n", ""),
        ("x\ty\tz\tweight\n", "{x}\t{y}\t{z}\t\n", ""),
        ("a,b,c,d\n", "{x},{y},{z},\n", 'columns = ["x", "y", "z", "weight"]'),
    ],
)
def test_an_empty_column_of_weights_is_named(load_file, header, row, keys):
    with pytest.raises(InputError, match="the column of weights is empty in every row"):
        load_file(table(header, row), keys)


def test_one_missing_weight_is_named_by_its_line(load_file):
    with pytest.raises(InputError, match="line 2: a value is missing"):
        load_file(table("x,y,z,w\n1,2,3,\n"))


def test_what_a_gridded_file_states_is_not_dropped(load, tmp_path):
    for attributes, message in (({"units": "m"}, "the unit 'm'"), ({"ref_frame": "ECEF"}, "Earth-fixed")):
        write_density(tmp_path / "d.h5", **attributes)
        with pytest.raises(InputError, match=message):
            load('file = "d.h5"')
    write_density(tmp_path / "d.h5", units="m^-3")
    assert (
        load('file = "d.h5"\norigin_km = [8000, 0, 0]').notes[1] == "start: origin_km is the scenario's, not the file's"
    )


def test_columns_that_contradict_the_header_are_warned_of(load_file):
    assert not load_file(in_unit(1, "x,y,z"), XYZ).warnings
    (warning,) = load_file(in_unit(1, "z,y,x"), XYZ).warnings
    assert warning == "start: the key columns takes as x, y and z what the file calls ['z', 'y', 'x']"
