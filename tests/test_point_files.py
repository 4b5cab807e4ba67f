"""Reading points as people save them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlframe as nl

CLEAN = "x,y,volume,k\n0.5,1.25,0.001,3\n-1.5,2.0,0.002,4\n0.75,1500.0,0.004,5\n"
SPACED = CLEAN.replace(",", " ")
FORMS = {
    "clean": CLEAN.encode(),
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR, no last newline": CLEAN.replace("\n", "\r").rstrip().encode(),
    "title": ("Pr\xfcfk\xf6rper 7, run 2\n\n" + CLEAN).encode("cp1252"),
    "comments and blanks": ("# the x and y of a test\n" + CLEAN.replace("3\n", "3 # first\n\n,,,\n% note\n")).encode(),
    "commented header": ("# made today\n# " + SPACED).encode(),
    "PeriLab": ("# a licence\n\nheader: " + SPACED).encode(),
    "case and order": b"k\tY\tVolume\tX\n3\t1.25\t0.001\t0.5\n4\t2\t0.002\t-1.5\n5\t1500\t0.004\t0.75\n",
    "decimal commas": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
    "decimal commas and spaces": SPACED.replace(".", ",").encode(),
    "Fortran": SPACED.replace("0.001", "1.0D-03").replace("1500.0", "0.15+004").replace("0.5 ", "5.d-1 ").encode(),
    "quoted": "\n".join(",".join(f'"{f}"' for f in line.split(",")) for line in CLEAN.split()).encode(),
    "padded, trailing separator": CLEAN.replace(",", " , ").replace("\n", ",\n").encode(),
    "units": SPACED.replace("x y", "x [mm] y [mm]").encode(),
    "minus sign": CLEAN.replace("-", "\u2212").encode(),
    "planar": b"x y z volume k\n0.5 1.25 0 0.001 3\n-1.5 2 0 0.002 4\n0.75 1500 0 0.004 5",
}


def read(contents, name="points.csv", **arguments):
    Path(name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return nl.read_points(name, **arguments)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form):
    cloud = read(FORMS[form])
    assert cloud.points.tolist() == [[0.5, 1.25], [-1.5, 2], [0.75, 1500]]
    assert cloud.volumes.tolist() == [0.001, 0.002, 0.004]
    assert {name: values.tolist() for name, values in cloud.data.items()} == {"k": [3, 4, 5]}


def test_peridigm_and_perilab():
    cloud = read("0 0 0 1 1e-12\n1e-4 0 1e-4 2 1e-12\n", "bar.txt")
    assert (cloud.dim, cloud.data["block_id"].tolist(), cloud.volumes.tolist()) == (3, [1, 2], [1e-12] * 2)
    cloud = read("header: x y block_id volume Surface\n0 0 1 2.5e-7 true\n0 1 1 2.5e-7 false\n", "heat.txt")
    assert (cloud.dim, cloud.data["Surface"].tolist()) == (2, [True, False])
    assert read("0 0 1 0.5\n0 1 1 0.5\n", "a.dat", columns=["x", "y", "block", "volume"]).volumes.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("# nothing\nx y\n", "no rows"),
        ("x y\n0 0\n1", "line 3: has 1 values"),
        ("x y\n0 0\n\n1 abc\n", "line 4: 'abc'"),
        ("x y\n0 oops\n1 1\n2 2\n", "line 2: 'oops'"),
        ("x,y\n0,0\n#DIV/0!,1\n2,2\n", "line 3: '#DIV/0!'"),
        ("0 oops\n1 1\n2 2\n", "line 1"),
        ("x y\n0 0\n1 nan\n", r"point 1 \(line 3\).*not finite"),
        ("x y\n0 0\n1 1\n0 0\n", r"line 2.*line 4.*duplicates"),
        ("x y volume\n0 0 1\n1 1 0\n", "line 3.*positive"),
        ("0 0 1 0.5\n0 1 1 0.5\n", "line 1: 4 columns with no header are ambiguous"),
        ("east,north\n0,0\n1,1\n", "line 1.*none is named x"),
        ("x,y\n0,5,1,5\n", "line 2.*decimal mark"),
        ("x;y\n0,5;1\n1.234;2\n", "line 2.*line 3"),
        ("x\ty\n1,234\t2\n5\t6\n", "line 2.*thousands"),
        ("x z\n0 0\n1 1\n", "Coordinates must be"),
        ("x X\n0 0\n1 1\n", "more than one column"),
        ("x[m] y[mm]\n0 0\n1 1\n", "different units"),
    ],
)
def test_refusals_name_the_file_and_the_line(text, message):
    with pytest.raises(nl.InputError, match=f"points.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(("name", "kind"), [("a.vtk", "vtk"), ("a.vtk", "vtk42"), ("a.vtu", "vtu"), ("a.ply", "ply")])
def test_files_with_no_cells(name, kind):
    points = np.random.default_rng(0).random((5, 3))
    meshio.write(name, meshio.Mesh(points, [], point_data={"k": np.arange(5.0)}), file_format=kind)
    cloud = nl.read_points(name)
    assert np.array_equal(cloud.points, points)
    assert (cloud.data["k"].tolist(), cloud.volumes) == ([0, 1, 2, 3, 4], None)
    with pytest.raises(nl.InputError, match="no cells"):
        nl.read_domain(name)


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.sampled_from([",", ";", " ", "\t"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.booleans(),
)
def test_round_trip(seed, dim, delimiter, encoding, comma):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(7, dim + 1)) * 10.0 ** rng.integers(-12, 12)
    names, columns = np.array([*"xyz"[:dim], "k"]), rng.permutation(dim + 1)
    text = "\n".join(delimiter.join(map(str, row)) for row in [names[columns], *table[:, columns].tolist()])
    cloud = read((text.replace(".", ",") if comma and delimiter != "," else text).encode(encoding))
    assert np.array_equal(np.column_stack([cloud.points, cloud.data["k"]]), table)


def test_a_quoted_field_may_hold_line_breaks():
    text = '# a "remark\nx,y,"note\n(free)"\n0,0,"first\n\n1,2,""second"""\n1,0,5" pipe\n2,0,6" pipe\n'
    cloud = read(text)
    assert cloud.points[:, 0].tolist() == [0, 1, 2]
    assert cloud.data["note\n(free)"].tolist() == ['first\n\n1,2,"second"', '5" pipe', '6" pipe']
    with pytest.raises(nl.InputError, match="line 9: 'oops'"):
        read(text + "oops,0,a\n")
