"""Workbooks, Parquet, pandas objects, and the spellings of dates."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb
from jaxbridge.data.arrays import dates_from_years
from jaxbridge.data.text import Text

DATES = pd.to_datetime(["2023-11-28", "2023-12-05", "2024-01-02", "2024-02-29"])
SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%Y"]
SPELLINGS += ["%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%d %B %Y", "%A, %b %d, %Y", "%d%b%Y"]
TABLE = pd.DataFrame({"date": DATES, "rate": [0.1, np.nan, 1234.5, -1 / 3]})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "series"


def dates_read(path, cells, **options):
    path.write_text("when;x\n" + "".join(f"{cell};1\n" for cell in cells), encoding="utf-8")
    return dates_from_years(jb.read_observations(path, **options).times).tolist()


def assert_is_table(data):
    clean = jb.Observations(*TABLE.dropna().T.to_numpy())
    np.testing.assert_array_equal(data.times, clean.times)
    np.testing.assert_allclose(data.values, clean.values, rtol=1e-15)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: TABLE.to_csv(path),
        lambda path: TABLE.to_csv(path, sep="\t", index=False, na_rep="NA", lineterminator="\r\n"),
        lambda path: TABLE.to_parquet(path),
        lambda path: (
            TABLE.set_index("date").tz_localize("UTC").tz_convert("+09:00").to_parquet(path)
        ),
        lambda path: TABLE.set_index("date").to_period("D").to_parquet(path),
        lambda path: TABLE.assign(tags=[[1], [], [2], []])[::-1].to_parquet(path),
        lambda path: TABLE.to_excel(path, engine="openpyxl"),
        lambda path: TABLE.to_excel(path, engine="openpyxl", index=False, startrow=2, startcol=1),
    ],
)
def test_every_format_gives_the_same(path, save):
    save(path)
    assert_is_table(jb.read_observations(path))


def test_sheets(path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Where these data come from"])
    sheet = book.create_sheet("Rates")
    for row in [["Rates"], ["Exported", DATES[-1]], [], list(TABLE), *TABLE.dropna().to_numpy()]:
        sheet.append(list(row))
    book.save(path)
    assert_is_table(jb.read_observations(path))
    book.copy_worksheet(sheet)["B6"] = "high"
    book.save(path)
    assert_is_table(jb.read_observations(path, sheet="rates"))
    with pytest.raises(ValueError, match=r"'Sheet', 'Rates', 'Rates Copy'.*--sheet"):
        jb.read_observations(path)
    with pytest.raises(ValueError, match="line 6: 'high' in column 'rate'"):
        jb.read_observations(path, sheet="Rates Copy")


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_a_file_that_was_cut_short(path, kind):
    TABLE.to_excel(path, engine="openpyxl") if kind == "xlsx" else TABLE.to_parquet(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="that can be read"):
        jb.read_observations(path)


@given(
    first=st.datetimes(datetime.datetime(1960, 1, 1), datetime.datetime(2040, 1, 1)),
    day=st.sampled_from(SPELLINGS),
    clock=st.sampled_from(["", " %H:%M:%S", " %I:%M:%S %p", "T%H:%M:%SZ", " %H:%M:%S +00:00"]),
)
def test_dates_however_they_are_spelt(path, first, day, clock):
    first = first.replace(microsecond=0) if clock else datetime.datetime(*first.timetuple()[:3])
    moments = [first + datetime.timedelta(17 * row) for row in range(6)]
    assert dates_read(path, [f"{moment:{day}{clock}}" for moment in moments]) == moments


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("2023Q4|2024-Q1", "2023-10-01|2024-01-01"),
        ("Q4 2023|Q1 2024", "2023-10-01|2024-01-01"),
        ("2023M12|2024M01", "2023-12-01|2024-01-01"),
        ("202312|202401", "2023-12-01|2024-01-01"),
        ("12.2023|01.2024", "2023-12-01|2024-01-01"),
        ("Dec-99|Jan-00", "1999-12-01|2000-01-01"),
        ("2023-W52|2024-W01", "2023-12-25|2024-01-01"),
        ("1. März 2024|3rd of May 2024", "2024-03-01|2024-05-03"),
        ("2024-03-31 01:30+01:00|2024-03-31 03:30+02:00", "2024-03-31T00:30|2024-03-31T01:30"),
        ("1/13/2024|1/13/2024 9:05", "2024-01-13|2024-01-13T09:05"),
        ("06:24:27 01-May-2031|9:01 PM 02-May-2031", "2031-05-01T06:24:27|2031-05-02T21:01"),
        ("15JAN2021:13:45:00|16JAN2021:09:00:00.0", "2021-01-15T13:45|2021-01-16T09"),
        ("15/Jan/2021:13:45:00 +0100|16/Jan/2021:09:00:00 +0100", "2021-01-15T12:45|2021-01-16T08"),
        (
            "Thu May  1 06:24:27 2031|Fri May  2 07:00:00 UTC 2031",
            "2031-05-01T06:24:27|2031-05-02T07",
        ),
        ("15-JAN-21 01.45.00 PM|16-JAN-21 09.00.00 AM", "2021-01-15T13:45|2021-01-16T09"),
        ("20210115T134500Z|20210116T090000Z", "2021-01-15T13:45|2021-01-16T09"),
        ("2021-01-15_13:45|2021-01-16_09:00", "2021-01-15T13:45|2021-01-16T09"),
        ("7/1/54|7/13/77|7/1/00|7/1/25", "1954-07-01|1977-07-13|2000-07-01|2025-07-01"),
    ],
)
def test_periods_zones_and_short_years(path, cells, expected):
    moments = [datetime.datetime.fromisoformat(text) for text in expected.split("|")]
    assert dates_read(path, cells.split("|")) == moments


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("01/02/24|01/03/24", "line 2: '01/02/24'.*--day-first"),
        ("24/01/15|24/01/16", "day or the year first"),
        ("13/01/2024|01/14/2024|15/01/2024", "line 3: '01/14/2024'"),
        ("2024-01-01 10:00|2024-01-02 25:00", "line 3.*time of day"),
        ("2024-01-01 10:00 EST|2024-01-02 10:00 EST", "line 2.*time zone"),
        ("7/13/90|7/1/54|7/1/25", "century"),
    ],
)
def test_doubtful_dates_are_refused(path, cells, message):
    with pytest.raises(ValueError, match=message):
        dates_read(path, cells.split("|"))


@given(
    st.lists(st.lists(st.text('1a "#,\n\t', max_size=3), min_size=2, max_size=2), min_size=1),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_the_quick_parser_agrees_with_the_general_one(path, rows, newline):
    quoted = (",".join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows)
    text = Text(path, newline.join(["t,x", *["0,1"] * len(rows), *quoted]).encode())
    if (cells := text.regular_body(2, 2)) is not None:
        assert list(zip(cells.index, cells.to_numpy().tolist(), strict=True)) == text.rows()[1:]


def test_vectors_and_several_subject_columns(path, caplog):
    path.write_text("kind,site,t,x,y\na,1,0,1,2\na,2,0,3,4\na,1,1,5,\na,1,2,7,8\na,2,1,9,0\n")
    data = jb.read_observations(path, value=["Y", "x"], subject=["kind", "site"])
    assert data.values.tolist() == [[2, 1], [8, 7], [4, 3], [0, 9]]
    assert data.subjects.tolist() == ["a / 1"] * 2 + ["a / 2"] * 2
    assert "dropped 1 of 5 rows" in caplog.text and "moved 2 rows" in caplog.text
    with pytest.raises(ValueError, match="different columns"):
        jb.read_observations(path, value=["x", "X"])


WESTERN = ["Zoë", "ÀÉ", "Ñ", "€", "‰", "µg/l", "Šárka", "ÿ", "Straße", "a"]


@given(
    data=st.data(),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    plain_rows=st.sampled_from([0, 30_000]),
)
def test_names_are_never_garbled(path, data, encoding, plain_rows):
    words = WESTERN + ["Łódź", "東京", "Иван", "😀"] * (encoding != "cp1252")
    names = data.draw(st.lists(st.sampled_from(words), min_size=1, max_size=4, unique=True))
    rows = [f"b,{time},1" for time in range(plain_rows)]
    rows += [f"{name},{time},2" for name in names for time in range(2)]
    path.write_bytes("\r\n".join(["id,t,x", *rows]).encode(encoding))
    read = jb.read_observations(path, subject="id").subjects[plain_rows::2]
    assert read.tolist() == [unicodedata.normalize("NFKC", name) for name in names]


@pytest.mark.parametrize(
    ("content", "shown"),
    [
        ("id,t,x\nZoë,0,1\n".encode() + "Zoë,1,2\nZoë,2,4\n".encode("cp1252"), "'ZoÃ«'"),
        ("id,t,x\n日本、,0,1\n日本、,1,2\n日本、,2,4\n".encode("cp932"), "ISO-8859-1"),
    ],
)
def test_another_code_page_garbles_only_labels_and_says_so(path, caplog, content, shown):
    path.write_bytes(content)
    assert jb.read_observations(path, subject="id").values.tolist() == [1, 2, 4]
    assert shown in caplog.text and "save it as UTF-8" in caplog.text


@pytest.mark.parametrize("rows", [3, 3000])
def test_a_text_that_ends_in_zeros_is_damaged(path, rows):
    path.write_bytes("".join(f"{row},1.5\n" for row in range(rows)).encode() + bytes(16))
    with pytest.raises(ValueError, match="damaged"):
        jb.read_observations(path)


def test_a_value_outside_the_domain_is_given_with_its_line(path, key):
    path.write_text("# newest first\nt,x\n2,1\n1,-3\n0,1\n")
    with pytest.raises(ValueError, match="line 4, the value -3 at time 1"):
        jb.log_likelihood(key, jb.models.CoxIngersollRoss(1, 1, 1), jb.read_observations(path))


def test_too_many_rows(path, monkeypatch):
    monkeypatch.setattr("jaxbridge.core.limits.MOST_ROWS", 3)
    for save in (TABLE.to_csv, TABLE.to_parquet):
        save(path)
        with pytest.raises(ValueError, match=r"4 rows in .*series, and the limit is 3. Thin"):
            jb.read_observations(path)


def test_pandas_objects():
    table = TABLE.dropna()
    for times in (
        table["date"],
        table["date"].dt.date,
        table["date"].dt.to_period("D"),
        pd.DatetimeIndex(table["date"]).tz_localize("UTC").tz_convert("-05:00"),
    ):
        assert_is_table(jb.Observations(times, table["rate"].astype("Float64")))
    frame = pd.DataFrame({"x": [1, 2, 3], "y": [4.0, 5, 6]}).convert_dtypes()
    data = jb.Observations(
        pd.to_timedelta([0, 365.25, 730.5], "D"), frame, pd.Categorical(["a"] * 3)
    )
    assert data.values.tolist() == [[1, 4], [2, 5], [3, 6]] and data.durations.tolist() == [1, 1]
    assert jb.Observations([0, 1], pd.Series(["up", "down"], dtype="category")).states == (
        "up",
        "down",
    )
    with pytest.raises(ValueError, match=r"values\[1\] is nan"):
        jb.Observations(DATES, TABLE["rate"].astype("Float64"))
    with pytest.raises(ValueError, match=r"pandas\.to_datetime"):
        jb.Observations(["2024-01-01", "2024-01-02"], [1, 2])
