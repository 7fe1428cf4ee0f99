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


@pytest.mark.parametrize(
    "content, options",
    [
        ("Rates, daily\ndate,x\n{},3.5\n{},1.25\n{},2\n", {"value": "x"}),
        ("Rates, daily, percent\n\nwhen,x\n{},3.5\n{},1.25\n{},2\n", {"value": "x"}),
        ("when,x\nday,percent\n{},3.5\n{},1.25\n{},2\n", {"value": "x"}),
        ("date,10\n{},3.5\n{},1.25\n{},2\n", {"dt": 1}),
        (",0\n{},3.5\n{},1.25\n{},2\n", {}),
        ("Rates\n\nx\n3.5\n1.25\n2\n", {"dt": 1, "value": "x"}),
        ("x\n3,5\n1,25\n2\n", {"dt": 1}),
        ('t,x,note\n0,3.5,"two\nlines, 2"\n1,1.25,\n2,2,\n', {"value": "x"}),
    ],
)
def test_the_header_is_told_from_titles_and_data(read, content, options):
    text = content.format("2024-01-01", "2024-01-02", "2024-01-03")
    assert read(text, **options).values.tolist() == [3.5, 1.25, 2]


@pytest.mark.parametrize(
    "cells, days",
    [
        ("20240131.0 20240201.0 20240202.0", [1, 1]),
        ("202401311200 202402010000 202402020000", [0.5, 1]),
        ("20240131120000 20240201000000 20240202000000", [0.5, 1]),
        ("2023.09 2023.1 2024.01", [30, 92]),
    ],
)
def test_dates_that_were_saved_as_numbers(read, cells, days):
    data = read("when,x\n{},3\n{},1\n{},2\n".format(*cells.split()))
    np.testing.assert_allclose(data.durations * 365.25, days)


@pytest.mark.parametrize(
    "content, message",
    [
        ('t,x,note\n0,1,a\n1,2,"b\n2,3,c\n3,5,d\n', "line 3: the quote before 'b'"),
        ('t,x,note\n0,1,"a\n1,2,b\n2,3,c"\n3,5,d\n4,1,e\n', "line 2: the quote before 'a'"),
        ("x,t\n1,0\n#DIV/0!,1\n3,2\n4,3\n", "line 3: '#DIV/0!'"),
        ("day,x\n20240130,1\n20240131,2\n20241301,5\n", "line 4: '20241301'"),
        ("t\tx\n0\t1.234\n1\t999\n2\t1.100\n", "line 2: '1.234'.*--decimal"),
    ],
)
def test_what_would_be_misread_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, value="x")


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("id,t,x\n#1,0,1\n#1,1,2\nb,0,3\nb,1,4\n", {"subject": "id"}, "left out 2 lines"),
        ("x\nabout\n1\n2\n4\n", {"dt": 1}, "The first is line 2"),
        ("date,x\n2024-03-01,1\n2024-02-01,2\n2024-01-01,5\n", {"dt": 1}, "runs backwards"),
        ("date,time,x\n2024-01-01,10:00,1\n2024-01-02,22:00,2\n", {}, "'time' are not used"),
    ],
)
def test_what_is_left_unused_is_mentioned(read, caplog, content, options, message):
    read(content, **options)
    assert message in caplog.text


def test_the_time_may_be_the_second_column(read):
    assert read("count,minutes\n1,0\n2,10\n5,20\n").times.tolist() == [0, 10, 20]
