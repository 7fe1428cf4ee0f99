import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "series.csv"

    def read(content, encoding="utf-8", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return jb.read_observations(path, **options)

    return read


@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=12),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    top=st.sampled_from([[], ["# a comment, with a comma"], ["Débit of 2024", ""]]),
    pattern=st.sampled_from(
        ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ"]
    ),
    header=st.booleans(),
    newest_first=st.booleans(),
)
def test_a_file_reads_the_same_however_it_was_saved(
    read, values, dialect, encoding, newline, top, pattern, header, newest_first
):
    delimiter, decimal = dialect
    dates = [
        datetime.date(2024, 1, 10) + datetime.timedelta(17 * row) for row in range(len(values))
    ]
    rows = [
        f"{date:{pattern}}{delimiter} {f'{value:.6e}'.replace('.', decimal)}"
        for date, value in zip(dates, values, strict=True)
    ]
    lines = [
        *top,
        *[f"Date {delimiter}Débit"] * header,
        *(rows[::-1] if newest_first else rows),
        "",
        delimiter,
    ]
    data = read(newline.join(lines), encoding)
    np.testing.assert_allclose(data.values, values, rtol=1e-6)
    np.testing.assert_allclose(data.durations, 17 / 365.25)


@given(st.text('01.,;-\t\n" ta#', max_size=40))
def test_any_text_is_read_or_refused_clearly(read, text):
    try:
        data = read("t,x\n0,1\n" + text)
    except ValueError as error:
        assert "series.csv" in str(error)
    else:
        assert np.isfinite(data.values).all()


def test_missing_values_are_counted_and_keep_their_place_in_time(read, caplog):
    data = read("id,x\na,1\na,.\na,3\nb,NA\nb,5\nb,6\n", value=" X", subject="id", dt=0.5)
    assert data.times.tolist() == [0, 1, 0.5, 1]
    assert "dropped 2 of 6 rows" in caplog.text


def test_an_empty_line_in_a_single_column_is_a_missing_value(read):
    assert read("x\n1\n\n3\n4\n\n", dt=1).times.tolist() == [0, 2, 3]


def test_spreadsheet_spellings(read, caplog):
    data = read("Date;x\n43845;(0,5)\n43846;1 200,5-\n43847;３,5\n")
    assert data.values.tolist() == [-0.5, -1200.5, 3.5]
    assert "per day" in caplog.text


def test_options_settle_what_is_ambiguous(read):
    text = 'date,x\n01/02/2024,"1,200"\n01/03/2024,"1,300"\n'
    assert read(text, day_first=True, decimal=",").durations[0] == pytest.approx(29 / 365.25)
    data = read(text, day_first=False, decimal=".")
    assert (data.durations[0], data.values[0]) == pytest.approx((1 / 365.25, 1200))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,x\n0,1\n1,two\n2,3\n", {}, "line 3: 'two' in column 'x' is not a number"),
        ("t,x\n0,1\n1,2\n1,3\n", {}, "lines 3 and 4 both have the time '1'"),
        ("t,x\n0,1\n,2\n2,3\n", {}, "line 3.*is missing"),
        ("t,x\n0,1\n1,2,5\n2,3\n", {}, "line 3: found 3 cells"),
        ("t,x\n0,1\n1,2\n", {"value": "y"}, "no column 'y'. The columns are 't', 'x'"),
        ("t,x,y\n0,1,2\n1,2,3\n", {}, "--value"),
        ("x\n1\n2\n", {}, "--dt"),
        (",A,B\nA,5,1\nB,2,7\n", {}, "read_transition_counts"),
        ("x,y\n3,1\n1,2\n2,5\n", {}, "--time"),
        ("t,x\n0,1\n1,2\n", {"dt": 0}, "dt must be positive"),
        ("d,x\n01/02/2024,1\n01/03/2024,2\n", {}, "line 2.*--day-first"),
        ("d,x\n2024-01-01,1\n2024-02-30,2\n", {}, "line 3: '2024-02-30'"),
        ('t,x\n0,"1,200"\n1,"1,300"\n', {}, "line 2.*--decimal"),
        ("", {}, "no rows of numbers"),
        (b"PK\x03\x04", {}, "Save it as plain CSV"),
    ],
)
def test_what_is_wrong_is_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("FEDFUNDS.csv", {}, 852),
        ("DGS10.csv", {}, 15512),
        ("DGS1MO.csv", {}, 5634),
        ("parus.csv", {}, 27),
        ("macrodata.csv", {"value": "tbilrate", "dt": 0.25}, 203),
        ("elk.csv", {"value": "Easting", "subject": "ID", "dt": 1}, 735),
        ("cav.csv", {"time": "years", "value": "state", "subject": "PTNUM"}, 2846),
        ("elk.csv", {"value": ["Easting", "Northing"], "subject": "ID", "dt": 1}, 735),
        ("gause_paramecium.csv", {"subject": ["Species", "Treatment"]}, 100),
        ("NGRIP_10yr.csv", {"value": "d18O"}, 4975),
    ],
)
def test_real_files(shared_data, name, options, rows):
    assert len(jb.read_observations(shared_data / name, **options)) == rows
