"""Tables of synthetic readings, as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from models import WORLD, by_position, square
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh
from dolfinx_hybrid.parameters.readings import Request, read

UNIT = [[0, 0], [1, 1]]
TWO = [[1, 0, -3], [0.25, 0.5, 1200.5]]


@pytest.fixture
def reading(tmp_path):
    """Reads a text, some bytes or any other source, and checks what is doubted."""

    def found(source, box=UNIT, doubt=None, **options):
        if isinstance(source, str | bytes):
            path = tmp_path / "readings.csv"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        readings, doubts = read(Request(source, **options), np.array(box, dtype=float))
        assert [doubt in said for said in doubts if doubt] == [True] * bool(doubt), doubts
        assert doubt or not doubts
        return readings

    return found


def rows(readings):
    return np.c_[readings.points, readings.values][np.argsort(readings.values)].tolist()


FILES = {
    "plain": "x,y,value\n0.25,0.5,1200.5\n1,0,-3\n",
    "excel": "März\r\n\r\nE [N/mm²];Y (m);X\r\n1.200,5;0,5;0,25\r\n;;\r\n-3;0;1\r\n".encode(
        "cp1252"
    ),
    "utf-16": "X\tY\tE\nm\tm\tPa\n0.25\t0.5\t1 200.5\n1\t0\t−3\n".encode("utf-16"),
    "quoted": '\ufeff"id", "x", "y", "Value"\na,"0,25","0,5","1200,5"\nb,1,0,-3',
    "savetxt": "# x y E\n0.25 0.5 1.2005D+03\n1 0 -3\n",
    "savetxt with commas": "# x y E\n0.25, 0.5, 1200.5\n1, 0, -3\n",
    "units between spaces": "x [mm]  y (mm)  E [N / mm2]\n0.25 0.5 1200.5\n1 0 -3\n",
    "names of two words": "x  y  Young's modulus\n0.25 0.5 1200.5\n1 0 -3\n",
    "notes between spaces": "x y E note\n0.25 0.5 1200.5 near the weld\n1 0 -3\n",
    "Geo-EAS": "Site 7\n4\nSample number\nXloc in m\nYloc\nE, in MPa\n1 .25\t.5 1200.5\n2 1 0 -3\n",
    "no header": "0.25\t0.5\t1200.5\r\n1\t0\t-3\r\n",
    "no header, a title": "Scan of 2021\n0,25;0,5;1200,5\n1;0;-3\n",
    "ParaView": '"E","Points:0","Points:1","Points:2"\n1200.5,0.25,0.5,0\n-3,1,0,0\n',
    "R": '"x" "y" "E"\n"1" 0.25 0.5 1200.5\n"2" 1 0 -3\n',
    "pandas": ",Well,Easting,Northing,E\n0,7,0.25,0.5,1200.5\n1,7,1,0,-3\n",
    "x, y, z": "x,y,z\n0.25,0.5,1200.5\n1,0,-3\n",
    "a section": "Distance (m),Depth (m),E,soil\n0.25,0.5,1200.5,clay\n1,0,-3,sand\n",
    "x and y in a title": "Scan in x and y by hand\nx y E\n0.25 0.5 1200.5\n1 0 -3\n",
    "a note of two lines": 'x,y,E,note\n0.25,0.5,1200.5,"wet,\nsoft"\n1,0,-3,\n',
    "the header again": "x,y,E\n0.25,0.5,1200.5\n\nBorehole 2\nx,y,E\n1,0,-3\nEnd of data\n",
    "summaries": "id,x,y,E\nA,0.25,0.5,1200.5\nB,1,0,-3\nMean,0.6,0.25,598.8\n,Total,,1197.5\n",
    "a grade": "x,y,E,grade\n0.25,0.5,1200.5,average\n1,0,-3,good\n",
    "a date": "taken,x,y,E\n2021-03-04,0.25,0.5,1200.5\n2021-03-05,1,0,-3\n",
}


@pytest.mark.serial
@pytest.mark.parametrize("kind", FILES)
def test_files_as_people_save_them(kind, reading):
    assert rows(reading(FILES[kind])) == TWO


SETTLED = [
    ("x;y;E\n1;0;1,234\n", "line 2: the comma in '1,234' may mark", {"decimal": ","}, 1.234),
    ("x;y;E\n1;0;1.234\n1;1;987\n", "line 2: the point in '1.234'", {"decimal": ","}, 1234),
    ("x,y,E,nu\n1,0,2,3\n", "line 1.*'E' or 'nu'.*column=", {"column": "nu"}, 3),
    ("x,y,t (min),t (max)\n1,0,2,3\n", "column=", {"column": "t (min)"}, 2),
    ("x,y,qc,qc/pa\n1,0,2,3\n", "column=", {"column": "qc"}, 2),
    ("x,y,t,x_err\n1,0,2,3\n", "column=", {"column": "t"}, 2),
    ("Id,x,y\n7,1,0\n", "only coordinates and labels", {"column": "id"}, 7),
    ("lon,lat,t\n1,0,2\n", "line 1.*'lon'.*coordinates=", {"coordinates": ["lon", "lat"]}, 2),
    (
        "x,elevation,depth,t\n1,0,1,2\n",
        "could each be y",
        {"coordinates": ["x", "depth"], "column": "t"},
        2,
    ),
    ("9 1 0 2\n", "no header, and 4 columns", {"coordinates": [1, 2], "column": 3}, 2),
    ("x,y,E\n1,0,2\n1,1,<0.5\n", r"line 3: '<0.5'.*missing=\['<0.5'\]", {"missing": ["<0.5"]}, 2),
    ("x,y,E\n500,250,2\n", "line 2.*far outside the mesh.*scale=", {"scale": 1e-3}, 2),
]


@pytest.mark.serial
@pytest.mark.parametrize(("text", "message", "options", "greatest"), SETTLED)
def test_what_is_unclear_names_the_option_that_settles_it(
    text, message, options, greatest, reading
):
    with pytest.raises(ValueError, match=message):
        reading(text)
    assert reading(text, **options).values.max() == greatest


REFUSED = [
    ("x,y,E\n1,0,2\n0,5,0,2\n", "line 3: there are 4 cells"),
    ("x,y,E,note\n1,0,2,\n1,1,3,\n0,0,1,234.5,\n", "line 4: there are 5 cells"),
    ("x y E h\n1 0 2 70\n1 1   80\n", "line 3: there are 3 cells.*shifts"),
    ("x y E\n1 0 2\n1 1 1 200.5\n", "line 3: there are 4 cells"),
    ("x,y,E\n# a remark\n#REF!,0,2\n", "line 3: '#REF!' is not a number"),
    ("x,y,E\n1,0,1_0\n", "line 2: '1_0' is not a number"),
    ("x,y,E\n1,0,inf\n", "line 2 is NaN or infinite"),
    ('x,y,E,note\n1,0,2,"wet\n1,1,3,dry\n', "line 2: a quotation mark"),
    ("x,y,E\n1,0,2\ny,x,E\n1,0,2\n", "line 3: another table starts"),
    ("id,x,y,E,T\n1,1,0,2,20\n2,1,1,3,20\n0,1,4,20\n", "line 4: there are 4 cells"),
    ("x,y,E\nmm,mm,Pa\n1,0,2\nx,y,E\nm,m,Pa\n1,1,3\n", "line 5: the unit of 'x' changes"),
    ("x,y,E\n1,0,NA\n", "no readings of 'E'. Skipped: 1 row with a gap"),
    ("x,y,E\n", "no readings"),
    ("", "no header"),
    (b"PK\x03\x04 and no more", "cannot be read as an .xlsx workbook"),
    (b"\xd0\xcf\x11\xe0", "Save it as .xlsx or CSV"),
]


@pytest.mark.serial
@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_what_would_be_misread_is_refused(text, message, reading):
    with pytest.raises(ValueError, match=message):
        reading(text, column="E")


def column_of(values):
    return "x,y,t\n" + "".join(f"{k / len(values)},0.5,{x}\n" for k, x in enumerate(values))


@pytest.mark.serial
@pytest.mark.parametrize(
    "code", [-999, -999.25, -9999, -99, 99999, "1E31", 1.70141e38, -3.4028235e38]
)
def test_codes_are_skipped_and_counted(code, reading):
    found = reading(column_of([10.5, code, 11, "NA", code, "", 12]))
    assert found.values.tolist() == [10.5, 11, 12]
    assert found.skipped == {"with a gap": 2, f"with the code {float(code):g}": 2}
    assert "kept 3 readings, skipped 2 rows with a gap" in str(found)
    assert "t from 10.5 to 12" in str(found)


@pytest.mark.serial
def test_readings_that_only_look_like_codes(reading):
    for values in [-1500, -999, 700], [900, 999, 1100], [3e19, 1e21, 4e22], [9000, 9999, 9500]:
        assert len(reading(column_of(values)).values) == 3
    often = column_of([-1500, -999, -999, -999, 700])
    assert len(reading(often, doubt="missing=[-999]").values) == 5
    assert len(reading(often, missing=[-999]).values) == 2
    assert rows(reading("x,y,t\n0,0,5\n1,1,0\n-9999,1,6\n", missing=0)) == [[0, 0, 5]]
    assert len(reading("x,y,t\n-999,0,5\n900,900,6\n", [[-1e3] * 2, [1e3] * 2]).values) == 2


@pytest.mark.serial
def test_summaries_by_any_usual_name_and_only_those(reading):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 12), "y": 0.5, "t": 30 + np.sin(np.arange(12))})
    expected, described = rows(reading(frame)), pd.concat([frame, frame.describe()])
    lines = frame.to_csv(header=False).splitlines()
    cores = "Core,x,y,t\n" + "".join(f"C{line}\n" for line in lines)
    beside = frame.assign(a=["", "Mean", "Max", *[""] * 9], b=["", 30.1, 31, *[""] * 9])
    for source in (
        described,
        described.to_csv(),
        frame.assign(Tested=pd.date_range("2020-01-01", periods=12)),
        beside.set_axis(["x", "y", "t", "", ""], axis=1),
        *(f"{cores}Mean,.5,.5,30\n{x},.3,0,.7\n" for x in ("St. Dev.", "S.D.", "σ", "Range")),
    ):
        assert_allclose(rows(reading(source)), expected)


@pytest.mark.serial
def test_what_may_have_been_meant_otherwise_is_doubted(reading):
    values = [27.5, 28, 29.5, 30, 30.5, 31, 32, 33]
    for code in (0, -1, -888):
        reading(column_of([*values, code]), doubt=f"missing=[{code}]")
    assert reading(column_of([*values, 9.9e37])).values.tolist() == values
    assert len(reading(column_of([0, *np.arange(0.5, 9)])).values) == 10
    assert len(reading("x,y,t\n-999,5,1\n9,5,2\n5000,900,3\n", [[0, 0], [6000, 2000]]).values) == 2
    reading("x,y,E,remark\n0.5,0.5,29.5,\n1,0,29,25\n", doubt="line 3: 29 is taken", column="E")
    reading("x\ty\tE\n1\t0\t29.000\n0\t1\t31.500\n", doubt="may mark decimals or thousands")
    holes = "".join(f"{x},{x},{x},{z},{x + z}\n" for x in (0.2, 0.9) for z in (0.1, 0.5, 0.8))
    collars = "XCOLLAR,YCOLLAR,ZCOLLAR,Depth,su\n" + holes
    reading(collars, [[0, 0, 0], [1, 1, 1]], "'Depth' does and is not used", column="su")
    sounding = "x,y,Depth,qc\n.3,.4,.1,5\n.3,.4,.5,6\n.3,.4,.9,8\n"
    reading(sounding, [[0], [1]], "'Depth' does and is not used", column="qc")


@pytest.mark.serial
def test_units_and_places(reading):
    x = np.random.default_rng(0).random((30, 2)) * (4, 1)
    values, box = np.arange(30.0), [[0, 0], [4000, 1000]]
    reading(x, box, "1000 times", values=values)
    assert_allclose(reading(x, box, values=values, scale=1000).points, 1000 * x)
    reading(np.add(x, (2000, 500)), box, values=values)  # a cluster
    reading(x * (0, 1000) + (30, 0), box, values=values)  # one borehole
    reading(x * 200, box, values=values)  # a corner
    reading("x [m],y [mm],t\n0.5,0.7,2\n", doubt="different units")
    reading("x;y;t\n1;0;30.500\n", doubt="decimal=")
    reading("x,y,z,t\n0,0,0,2\n0.5,0,1,3\n1,0,2,5\n", doubt="'z' does and is not used")
    reading(column_of(range(1, 20)), doubt="go up in ones")
    below = reading("x,depth,t\n1,3,2\n5,7,3\n", [[0, -8], [8, 0]])
    assert rows(below) == [[1, -3, 2], [5, -7, 3]]
    assert rows(reading("x,y,t\n1,0,2\n", [[0, 0, 7], [1, 1, 7]])) == [[1, 0, 7, 2]]


@pytest.mark.serial
def test_workbooks(reading, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["About this survey"])
    sheet = book.create_sheet("Site")
    for row in (
        [None, "Site 7"],
        [],
        [None, "No.", "X\n[m]", "Y [m]", "E"],
        [None, 1, 0.25, 0.5, "1200,5"],
        [None, 2, 1, 0, -3],
        [None, 3, 1, 1, "#N/A"],
        [None, "Average", 0.75, 0.5, 598.75],
    ):
        sheet.append(row)
    book.save(path)
    found = reading(path)
    assert rows(found) == TWO
    assert found.skipped == {"with a summary": 1, "with a gap": 1}
    book.copy_worksheet(sheet)["E5"] = "soft"
    book.save(path)
    with pytest.raises(ValueError, match=r"'Site', 'Site Copy'.*sheet="):
        reading(path)
    with pytest.raises(ValueError, match="sheet 'Site Copy', row 5: 'soft'"):
        reading(path, sheet=2)
    assert rows(reading(path, sheet="Site")) == TWO


@pytest.mark.serial
def test_dataframes_and_arrays(reading):
    frame = pd.DataFrame(
        {"hole": list("abc"), "x": [1, 0.25, 0], "y": [0, 0.5, 0], "E": [-3, 1200.5, None]}
    )
    for source in frame, frame.convert_dtypes(), frame.astype(str), frame.set_index(["x", "y"]):
        assert rows(reading(source)) == TWO
    points, values = frame[["x", "y"]], frame["E"]
    assert rows(reading(points, values=values, missing=[np.nan])) == TWO
    assert rows(reading(None, points=points, values=np.ma.masked_invalid(values))) == TWO
    with pytest.raises(ValueError, match="reading 2 is NaN"):
        reading(points, values=values)
    with pytest.raises(ValueError, match="column= is for a table"):
        reading(points, values=values, column="E")


def written(table, random):
    """A table in one of many styles, with gaps where it has NaN."""

    def pick(*options):
        return options[random.integers(len(options))]

    delimiter, decimal = pick(*zip(",;;\t\t| ", "..,.,..", strict=True))
    names = pick(("x", "y"), ("Easting", "Northing"), ("Xloc", "Yloc"), ("Points:0", "Points:1"))
    unit, gap = pick("", " [m]", "_m"), pick("NA", "-999", "nan", "1E31", "NA" * (delimiter == " "))
    quote = pick("", '"')
    thousands = pick("", "'", ".,".replace(decimal, "") * bool(quote or delimiter != ","))

    def number(x):
        marks = str.maketrans({",": thousands, ".": decimal})
        return gap if np.isnan(x) else f"{x:,.4f}".translate(marks)

    header = [names[0] + unit, names[1] + unit, "modulus", "id", "soil"]
    body = [[*map(number, row), str(k), pick("clay", "sand")] for k, row in enumerate(table)]
    body += [[*map(number, np.nanmean(table, axis=0)), "Mean", "all"]] * pick(0, 1)
    order = random.permutation(5)
    lines = [delimiter.join(quote + row[k] + quote for k in order) for row in [header, *body]]
    for extra in pick("", "# checked"), pick("", lines[0]):
        lines.insert(random.integers(1, len(lines)), extra)
    text = pick("\n", "\r\n", "\r").join([*pick([], ["Survey of 12 May, by José", ""]), *lines])
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@pytest.mark.serial
def test_one_table_written_in_many_ways_is_read_back(reading):
    random = np.random.default_rng(0)
    for count in [12] * 200 + [6000] * 12:
        table = np.round(random.random((count, 3)) * (3000, 500, 40_000), 4)
        table[random.choice(count, 2, replace=False), 2] = np.nan
        data = written(table, random)
        found = reading(data, [[0, 0], [3000, 500]])
        kept = table[~np.isnan(table[:, 2])]
        assert_allclose(np.c_[found.points, found.values], kept, 1e-15, err_msg=str(data[:500]))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("delimiter", "odd", "message"),
    [
        (" ", "7 0,5 0,5 80", "4 cells"),
        (" ", "7 0,5 0,5 1 200 80", "6 cells"),
        (";", "7;0,5;0,5;1.5;80", "'1.5' is not a number"),
        (";", "7;0,5;0,5;soft;80", "'soft' is not a number"),
        (";", "Mean;0,5;0,5;3;80", None),
        (";", "# 7;0,5;0,5;3;80", None),
        (" ", "", None),
    ],
)
def test_an_odd_line_deep_in_a_long_file(delimiter, odd, message, reading):
    half = [delimiter.join(["7", "0,25", "0,75", "2,5", "80"])] * 10_000
    text = "\n".join([delimiter.join(["id", "x", "y", "E", "h"]), *half, odd, *half])
    if message:
        with pytest.raises(ValueError, match=f"line 10002: .*{message}"):
            reading(text, column="E")
    else:
        assert reading(text, column="E").values.tolist() == [2.5] * 20_000


def test_every_rank_gets_the_readings_the_warnings_and_the_errors(folder):
    mesh, path = square(1), folder / "a.csv"
    if WORLD.rank == 0:
        path.write_text("x;y;E;h\n1;0;2.000;-\n0;1;2.000;-\n0;0;;-\n")
    with pytest.warns(UserWarning, match="line 2: the point"):
        field = dh.IntervalField.from_measurements(mesh, points=path, column="E")
    assert_allclose(by_position(field.upper), 2)
    assert "kept 2 readings, skipped 1 row with a gap" in str(field.measured)
    with pytest.raises(ValueError, match=r"'t': .*line 1: column='G' is none of"):
        dh.RandomField.from_measurements(mesh, path, column="G", name="t")
    with pytest.raises(FileNotFoundError):
        dh.IntervalField.from_measurements(mesh, folder / "none.csv")
