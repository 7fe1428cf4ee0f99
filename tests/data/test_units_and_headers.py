"""Numbers with units, names as people type them, and headers of several rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb

DATES = pd.date_range("2024-01-02", periods=4, name="Date")
CLOSE = [3207.39, 3210.5, 3190.25, 3201.75]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "series"


@pytest.fixture(scope="module")
def read(path):
    def read(text, **options):
        path.write_text(text, "utf-8")
        return jb.read_observations(path, **options)

    return read


@given(
    cents=st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=8),
    form=st.sampled_from(
        ["{}${}", "${}{}", "{}US$ {}", "CHF {}{}", "{}{}\u00a0€", "{}{}%", "{}{} %", "{}{} mg/dl"]
    ),
    dialect=st.sampled_from([(",", ",."), (";", ".,"), ("\t", " ,")]),
    column=st.sampled_from(["date", "step", None]),
)
def test_numbers_with_one_unit_are_read_as_typed(read, cents, form, dialect, column):
    (delimiter, marks), values = dialect, np.array(cents) / 100
    figures = (f"{abs(value):,.2f}".translate(str.maketrans(",.", marks)) for value in values)
    cells = [
        f'"{form.format("-" * (cent < 0), text)}"'
        for cent, text in zip(cents, figures, strict=True)
    ]
    times = {"date": "2024-01-1{}" + delimiter, "step": "{}" + delimiter, None: ""}[column]
    lines = [times.format(row) + cell for row, cell in enumerate(cells)]
    header = f"{column}{delimiter}price" if column else "price"
    data = read("\n".join([header, *lines]), dt=None if column else 1)
    np.testing.assert_array_equal(data.values, values)


@pytest.mark.parametrize(
    ("text", "options", "values", "message"),
    [
        ("t,x\n0,$3207.39\n1,NA\n2,($5.50)\n3,$(1.25)\n", {}, [3207.39, -5.5, -1.25], "is 3207.39"),
        ("t,x\n0,4.1%\n1,(0.2%)\n", {}, [4.1, -0.2], "without its '%': '4.1%' is 4.1"),
        ("rate\n4,1 %\n3,9 %\n4,0 %\n", {"dt": 1, "value": "rate"}, [4.1, 3.9, 4], "as typed"),
        ("4.1%\n3.9%\n", {"dt": 1}, [4.1, 3.9], "as typed"),
        ("year,x\n2001,£5\n2002,£7\n", {"dt": 1}, [5, 7], "as typed"),
        ("age,x\n5 min,2\n10 min,1\n", {}, [2, 1], "'5 min' is 5"),
        ("t,close,volume\n0,$5,100\n1,$6,90\n", {}, [100, 90], "and not of 'close'"),
        ("day,5%,95%\n0,1,2\n1,3,4\n", {"value": "95%"}, [2, 4], ""),
    ],
)
def test_units(read, caplog, text, options, values, message):
    assert read(text, **options).values.tolist() == values
    assert message in caplog.text and bool(message) == bool(caplog.text)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("4.1% 0.04 3.9%", "line 3: '0.04' in column 'x' is not a number with '%'"),
        ("$5 $6 €7", "line 4: '€7'"),
        ("5m 6m 7mm", "line 4: '7mm'"),
        ("5 6 7%", "line 4: '7%' in column 'x' is not a number"),
        ('"$1,234" "$2,345" "$3,456"', "Name the decimal mark"),
    ],
)
def test_units_that_differ_are_refused(read, cells, message):
    rows = "".join(f"{time},{cell}\n" for time, cell in enumerate(cells.split()))
    with pytest.raises(ValueError, match=message):
        read("t,x\n" + rows)


def test_percentages_are_not_counts(path):
    path.write_text(",a,b\na,90%,10%\nb,20%,80%\n")
    with pytest.raises(ValueError, match="'90%' in column 'a' is not a number"):
        jb.read_transition_counts(path)


@pytest.mark.parametrize("time", ["visit_date", "VisitDate", "Visit.Date", "visit-date"])
def test_a_name_is_matched_if_only_one_column_fits(read, caplog, time):
    text = "Visit Date,Born,Débit (m³/s),Patient ID\n2024-01-01,1950,1,a\n2024-02-01,1950,2,a\n"
    data = read(text, time=time, value="debit_m3_s", subject="patient_id")
    assert data.values.tolist() == [1, 2] and data.durations == pytest.approx(31 / 365.25)
    assert f"{time!r} is taken to mean the column 'Visit Date'" in caplog.text


def test_a_name_that_fits_several_columns_or_none(read):
    text = "t,a b,a_b,x1.5,%\n0,1,2,3,4\n1,5,6,7,8\n"
    assert read(text, value="A_B").values.tolist() == [2, 6]
    for name, problem in (
        ("a-b", "more than one column"),
        ("x15", "no column"),
        ("$", "no column"),
    ):
        with pytest.raises(ValueError, match=problem):
            read(text, value=name)


def prices(fields, tickers):
    """Only the last ticker's close is `CLOSE`."""
    columns = pd.MultiIndex.from_product([fields, tickers], names=["Price", "Ticker"])
    frame = pd.DataFrame(np.ones((4, len(columns))), DATES, columns)
    frame["Close", tickers[-1]] = CLOSE
    return frame


@given(
    fields=st.sampled_from([["Close"], ["Close", "High", "Volume"]]),
    tickers=st.sampled_from([["AAPL"], ["7203"], ["0700.HK"], ["MSFT", "600519"]]),
    swapped=st.booleans(),
    kind=st.sampled_from(["csv", "excel", "parquet"]),
    options=st.sampled_from([{}, {"time": "Date"}, {"dt": 1 / 365.25}]),
)
def test_a_header_of_several_rows(path, fields, tickers, swapped, kind, options):
    frame, parts = prices(fields, tickers), ["Close", tickers[-1]]
    if swapped:
        frame, parts = frame.swaplevel(axis=1).sort_index(axis=1), parts[::-1]
    with path.open("wb") as file:
        getattr(frame, f"to_{kind}")(file)
    value = None if frame.shape[1] == 1 else "Close" if len(tickers) == 1 else " ".join(parts)
    data = jb.read_observations(path, value=value, **options)
    assert data.values.tolist() == CLOSE
    np.testing.assert_allclose(data.durations, 1 / 365.25)


def test_names_in_a_header_of_several_rows(read, caplog):
    text = prices(["Close", "High"], ["7203"]).to_csv()
    assert read("Prices\n\n" + text, time="Date", value="Close").values.tolist() == CLOSE
    assert read(text.replace("Date,,\n", ""), dt=1, value="Close").values.tolist() == CLOSE
    assert not caplog.text
    assert read(text, time="Price", value="Close").values.tolist() == CLOSE
    with pytest.raises(ValueError, match=r"more than one column 'Close'.*'Close A', 'Close B'"):
        read(prices(["Close", "High"], ["A", "B"]).to_csv(), value="Close")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,x\n,kg\nNorth,\n2001,5\n2002,6\n", {"time": "year", "value": "x"}),
        ("id,t,x\na,0,5\na,1,6\nb,,\nb,0,NA\n", {"subject": "id"}),
    ],
)
def test_a_row_with_one_word_does_not_make_a_header(read, text, options):
    assert read(text, **options).values.tolist() == [5, 6]
