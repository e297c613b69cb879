"""Users' own files: every way of saving gives the same numbers, or a clear error."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import stochklaus as sk
from stochklaus._readers.states import read_biomass

GRID = sk.Grid(64, 20.0)
X, U, V = GRID.x, 0.2 + 0.1 * np.cos(np.pi * GRID.x / 10), 3 - 2 * np.cos(np.pi * GRID.x / 10)


def table(separator=",", header=("x", "u", "v"), columns=(X, U, V), mark="."):
    rows = [
        [repr(float(cell)).replace(".", mark) for cell in row] for row in zip(*columns, strict=True)
    ]
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


def with_row(row, text, **options):
    lines = table(**options).splitlines()
    lines[row - 1 : row] = [] if text is None else [text]
    return "\n".join(lines)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return tmp_path / "data.csv"

    return save


def assert_is_the_state(state):
    np.testing.assert_array_equal([state.x, state.u, state.v], [X, U, V])


TABLES = {
    "comma": table(),
    "semicolon": table(";"),
    "tab": table("\t"),
    "spaces": table("   "),
    "comma and space": table(", "),
    "decimal comma": table(";", mark=","),
    "decimal comma and tab": table("\t", mark=","),
    "decimal comma and space": table(" ", mark=","),
    "quoted decimal comma": "".join(f'"{line}"\n' for line in table('","', mark=",").splitlines()),
    "case and order": table(header=("V", "X", "U"), columns=(V, X, U)),
    "names and units": table(" ", header=("Distance (m)", "Water [mm]", "Biomass (kg/m², dry)")),
    "title": "Site 3, x and v (2024)\n2024\n\n" + table(),
    "title without header": "My best run\n" + table(header=None),
    "comments": "########\n# made by hand\n" + table() + "# the end\n",
    "blank rows": table().replace("\n", "\n\n,,\n"),
    "windows": table().replace("\n", "\r\n"),
    "old mac": table().replace("\n", "\r"),
    "trailing separator": table(";").replace("\n", ";\n"),
    "numpy": "# " + table(" "),
    "index column": table(header=("", "x", "u", "v"), columns=(np.arange(64), X, U, V)),
    "text column": table().replace("\n", ",ok\n"),
    "repeated end": table(columns=(np.append(X, 20), np.append(U, U[0]), np.append(V, V[0]))),
    "backward": table(columns=(X[::-1], U[::-1], V[::-1])),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(saved, name):
    assert_is_the_state(sk.read_state(saved(TABLES[name])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(saved, encoding):
    assert_is_the_state(sk.read_state(saved("Végétation à Niamey\n" + table(";"), encoding)))


def test_rounded_x_gives_the_exact_grid(saved):
    x = sk.Grid().x
    state = sk.read_state(saved(table(columns=(x.round(3), 2 + np.sin(x), 2 + np.cos(x)))))
    np.testing.assert_array_equal(state.x, x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_row(5, "-18.125,,1.0"), "row 5: u is missing"),
        (with_row(5, "-18.125,0.1,NaN"), "row 5: v is missing"),
        (with_row(2, "-20,0.1,1.o"), "row 2: v is '1.o', which is not a number"),
        (with_row(1, "-20,0.1,NA", header=None), "row 1: v is missing"),
        (with_row(5, "-18.125,0.1,-9999"), "row 5: v must be 0 or more"),
        (with_row(5, None), "row 5: a gap"),
        (with_row(5, "-18.0,0.1,1"), "row 5: uneven spacing"),
        (with_row(5, "-18.125,0,1,1"), "row 5: it has 4 values where 3 are expected"),
        (with_row(5, "-18.125 1", separator=" "), "row 5: it has 2 values where 3"),
        (with_row(5, "-18.125;0,1;1", separator=";"), "row 5: the decimal mark is ambiguous"),
        (with_row(9, "x,u,v"), "row 9: x is 'x'"),
        (with_row(5, '-18.125,"0.1,1'), "row 5: a quotation mark"),
        (table(mark=","), "row 2: it has 6 values .* decimal commas"),
        (table(header=("x", "v", "V")), "row 1: 2 columns are named v"),
        (table(header=("x", "u", "w")), "row 1: no column is named v"),
        (table(header=("pos", "u", "v")), "row 1: no column is named x"),
        (table(header=None, columns=(X, V)), "row 1: with no header the columns must be x, u, v"),
        ("", "no rows of numbers"),
        ("x,u,v\n", "no rows of numbers"),
        ("\x01\x02\x03", "not in a format"),
    ],
    ids=range(20),
)
def test_bad_tables_name_the_file_the_row_and_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        sk.read_state(saved(text))


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


PROFILE = np.column_stack([U, V])
CLOSED = np.vstack([PROFILE, PROFILE[0]])
NAMED = xr.Dataset({"U": ("X", U), "V": ("X", V)}, coords={"X": X})
BINARY = {
    "columns.npy": lambda path: np.save(path, PROFILE),
    "rows.npy": lambda path: np.save(path, [X, U, V]),
    "named.npz": lambda path: np.savez(path, v=V, u=U, x=X),
    "profile.mat": lambda path: savemat(path, {"profile": PROFILE, "note": "text"}),
    "closed.mat": lambda path: savemat(path, {"profile": CLOSED}, do_compression=True),
    "version4.mat": lambda path: savemat(path, {"u": U, "v": V}, format="4"),
    "version73.mat": lambda path: save_matlab_73(path, {"profile": CLOSED, "a": 2.0}),
    "modern.nc": lambda path: NAMED.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: NAMED.to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(tmp_path, name):
    BINARY[name](tmp_path / name)
    assert_is_the_state(sk.read_state(tmp_path / name, L=20))
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match=name):
        sk.read_state(tmp_path / name, L=20)


@pytest.mark.parametrize("k", [1, 30])
def test_a_pattern_keeps_its_last_point_unless_it_is_repeated(tmp_path, k):
    pattern = sk.periodic_pattern(sk.Klausmeier(0.5 if k == 1 else 2), k)
    profile = np.column_stack([pattern.u, pattern.v])
    for saved in (profile, np.vstack([profile, profile[0]])):
        savemat(tmp_path / "pattern.mat", {"profile": saved})
        assert sk.read_state(tmp_path / "pattern.mat").equals(pattern)


def test_a_run_gives_its_last_frame(tmp_path):
    model = sk.Klausmeier(2, 0.1)
    run = sk.simulate(model, sk.uniform_state(model, grid=GRID), 2, out=tmp_path / "run.nc")
    assert sk.read_state(tmp_path / "run.nc").equals(run.isel(t=-1, drop=True))
    with pytest.raises(ValueError, match="L=20, which is not L=250"):
        sk.read_state(tmp_path / "run.nc", grid=sk.Grid())


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "trap.npy", np.array([Trap()], dtype=object))
    np.savez(tmp_path / "trap.npz", v=np.array([Trap()], dtype=object))
    for name in ("trap.npy", "trap.npz"):
        with pytest.raises(ValueError, match="cannot be read"):
            sk.read_state(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("head", [b"x,u,v\n", b"\x93NUMPY"])
def test_a_file_beyond_the_limit_is_refused(tmp_path, head):
    with (tmp_path / "large").open("wb") as file:
        file.write(head)
        file.truncate(2**29)
    with pytest.raises(ValueError, match="size limit"):
        sk.read_state(tmp_path / "large")


def test_resampling(saved):
    fine = sk.read_state(saved(table()), grid=sk.Grid(250, 20))
    np.testing.assert_allclose(fine.v, 3 - 2 * np.cos(np.pi * fine.x / 10), atol=1e-12)
    np.testing.assert_allclose(sk.resample(fine, 64).u, U, atol=1e-12)
    assert sk.resample(sk.delete_pulse(fine), 777).v.min() == 0


@pytest.mark.parametrize(
    ("text", "L"),
    [
        (table(header=("x", "NDVI"), columns=(X, V)), None),
        (table(header=None, columns=(X, V)), None),
        (table(), None),
        (table(header=("Plant cover (%)",), columns=(V,)), 20),
        (table(header=("biomass",), columns=(V,), mark=","), 20),
        (table(header=None, columns=(V,), mark=","), 20),
    ],
    ids=range(6),
)
def test_transects(saved, text, L):
    transect = read_biomass(saved(text), L=L, periodic=False)
    np.testing.assert_array_equal([transect.x, transect.v], [X, V])


@pytest.mark.parametrize(
    ("text", "L", "message"),
    [
        (table(header=("v",), columns=(V,)), None, "has no x: give .* --L"),
        (table(header=("x", "NDVI", "EVI")), None, "no column is named v"),
        ("1,5\n2,7\n3,1\n4,2\n", 2, "row 1: '1,5' is ambiguous"),
        ('v\n1\n""\n3\n4\n5\n', 2, "row 3: v is missing"),
        ("v\n1\n#DIV/0!\n3\n4\n5\n", 2, "row 3: v is missing"),
        ("x,v\n#VALUE!,1\n1,2\n2,3\n3,4\n4,5\n", None, "row 2: x is missing"),
        ("v\n２\n1\n2\n3\n4\n", 2, "row 2: v is '２', which is not a number"),
        ("NaN\n1\n2\n3\n4\n", 2, "row 1: v is missing"),
        ("x;v\n0;1\n500;2\n1,000;1\n1,500;2\n", None, "row 4: x is '1,000', which is ambiguous"),
    ],
    ids=range(9),
)
def test_ambiguous_transects_are_refused(saved, text, L, message):
    with pytest.raises(ValueError, match=message):
        read_biomass(saved(text), L=L, periodic=False)


def test_a_blank_row_in_a_single_column_warns(saved):
    with pytest.warns(sk.AccuracyWarning, match="row 4: .* may be a gap"):
        assert read_biomass(saved("v\n1\n2\n\n3\n4\n"), L=2, periodic=False).sizes["x"] == 4


def test_rainfall(saved):
    expected = sk.Rainfall([0, 10, 25.5], [2, 0, 1.5])
    for text in (
        "t,a\n0,2\n10,0\n25.5,1.5",
        "Rain;Time\n2;0\n0;10\n1,5;25,5",
        "0 2\n10 0\n25.5 1.5",
    ):
        assert sk.read_rainfall(saved(text)) == expected
    for text, message in (
        ("t,a\n0,2\n5,1\n5,3", "row 4: t must increase"),
        ("t,a\n0,2\n5,-1", "row 3: a must be 0 or more"),
        ("t,a\n2020-01-01,2\n2020-02-01,1", "row 2: t is '2020-01-01'"),
    ):
        with pytest.raises(ValueError, match=message):
            sk.read_rainfall(saved(text))
