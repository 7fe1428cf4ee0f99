"""The layouts and the codes of statistics packages, banks and instruments."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxbridge as jb

RATES = "2031-03-03,3.01|2031-03-04,3.05|2031-03-05,{}|2031-03-06,3.02|2031-03-07,3.04"
KNOWN = [3.01, 3.05, 3.02, 3.04]
PANEL = {"time": "t", "value": "s", "subject": "id", "states": True}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "export.csv").write_text(content.replace("|", "\n") + "\n", "utf-8")
        return jb.read_observations(path, **options)

    return read


@pytest.mark.parametrize("code", ["#NULL!", ".a", ".z", ".M", "._", "ND"])
def test_a_packages_code_is_missing_wherever_it_stands(read, code):
    assert read("date,rate|" + RATES.format(code)).values.tolist() == KNOWN
    rows = f"id,t,s,arm|1,0,well,A|1,1,{code},A|1,2,ill,A|2,0,well,B|2,1,ill,B|3,0,well,{code}"
    data = read(rows, covariates="arm", **PANEL)
    assert data.states == ("well", "ill") and len(data) == 4 and list(data.covariates) == ["arm=B"]
    with pytest.raises(ValueError, match=r"line 3: .* in column 'arm' is missing"):
        read(f"t,x,arm|0,1,A|1,2,{code}|2,4,B", covariates="arm")


def test_among_abbreviations_nd_is_one(read):
    data = read("id,t,s,home|1,0,ND,ND|1,1,SD,ND|2,0,ND,MN|2,1,PD,MN", covariates="home", **PANEL)
    assert data.states == ("ND", "SD", "PD") and list(data.covariates) == ["home=ND"]


@pytest.mark.parametrize("word", ["BLQ", "<0.5", "refused"])
def test_another_word_must_be_named(read, word):
    with pytest.raises(ValueError, match=r"line 4: .*missing="):
        read("date,rate|" + RATES.format(word))
    assert read("date,rate|" + RATES.format(word), missing=word).values.tolist() == KNOWN
    mostly = f"t,x|0,{word}|1,{word}|2,{word}|3,1|4,2"
    assert read(mostly, missing=[word]).values.tolist() == [1, 2]


@pytest.mark.parametrize("code", [-9999, -99.99, -999, -99, 9999, 999.9, -999.25, -32768, 9.97e36])
def test_a_number_that_looks_like_a_code_must_be_settled(read, code):
    text = "date,rate|" + RATES.format(code)
    with pytest.raises(ValueError, match=r"line 4: .*missing=\[\]"):
        read(text)
    assert read(text, missing=[code]).values.tolist() == KNOWN
    assert read(text, missing=[]).values[2] == code
    assert np.isnan(read(text, missing=[code], allow_missing=True).values[2])
    with pytest.raises(ValueError, match="in column 'u' lies far outside"):
        read(f"t,x,u|0,1,0|1,2,1|2,4,{code}", covariates="u")


def test_codes_beside_wide_data_and_ordinary_extremes(read):
    random = np.random.default_rng(0)

    def series(values):
        return "t,x|" + "|".join(f"{time},{value}" for time, value in enumerate(values))

    flows, cold = random.uniform(0, 5000, 50).round(), random.uniform(-40, 40, 50).round(1)
    for values in ([*flows, -999], [*cold, -99.9], [*range(11), 99], [*flows, -9999, -8888]):
        with pytest.raises(ValueError, match="far outside"):
            read(series(values))
    for values in ([*flows, 999], range(900, 1000), [*cold, 99], [-1, 1, 1, -1], [*cold, -500]):
        assert len(read(series(values))) == len(values)


def test_a_code_is_a_number_however_it_is_spelt_and_spares_times_and_subjects(read):
    data = read("id;t;x|99;98;1,5|99;99;2,5|99;100;99,00|99;101;3,5", subject="id", missing=[99])
    assert data.times.tolist() == [98, 99, 101] and set(data.subjects) == {"99"}


def test_codes_for_death_and_censoring_are_read(read):
    deaths = "id,t,s|1,0,95.1|1,1,80.2|1,2,999|2,0,70.5|2,1,999"
    assert read(deaths, subject="id", value="s").values.max() == 999
    assert "999" in read("id,t,s|1,0,1|1,1,999|1,2,2", **PANEL).states
    with pytest.raises(ValueError, match="far outside"):
        read("id,t,s|1,0,1|1,1,-9999|1,2,2", **PANEL)


def test_the_flags_and_the_config_for_codes_and_clocks(command, tmp_path):
    values = np.random.default_rng(0).normal(size=40).cumsum().round(2)
    rows = [f"2031-05-{1 + k // 2:02},{6 + 12 * (k % 2)}:00,{x}" for k, x in enumerate(values)]
    (tmp_path / "a.csv").write_text("\n".join(["day,clock,x", *rows, "2031-06-01,6:00,-9999"]))
    words = ["fit", "a.csv", "--model", "brownian", "--time", "day", "--time", "clock"]
    code, _, notes = command(*words)
    assert code == 2 and "--missing -9999" in notes
    assert "41 observations" in command(*words, "--missing", "")[1]
    code, output, _ = command(*words, "--missing", "-9999", "--missing", "BLQ", "--out", "run")
    assert code == 0 and "40 observations" in output
    table = '[data]\nfile = "a.csv"\ntime = ["day", "clock"]\nmissing = [-9999]'
    (tmp_path / "job.toml").write_text(f'model = "brownian"\nout = "run"\n{table}')
    assert "finished already" in command("run", "job.toml")[2]


@pytest.mark.parametrize("columns", [["MDV", "EVID"], ["MDV"], ["EVID"], []])
@pytest.mark.parametrize("mark", ["", "#", "# "])
def test_nonmem(read, columns, mark):
    doses = np.array([1, 0, 0, 1, 0, 0])
    table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 6, 12, 13, 40], "AMT": 100 * doses})
    table = table.assign(DV=[0, 8.2, 3.1, 0, 9.1, 0], **dict.fromkeys(columns, doses))
    data = read(mark + table.to_csv(index=False), time="TIME", value="DV", subject="ID")
    assert data.values.tolist() == [8.2, 3.1, 9.1, 0] and data.times.tolist() == [1, 6, 13, 40]


def test_nonmem_rows_that_are_commented_out(read):
    data = read("C,TIME,DV|.,1,5.2|C,2,41|.,2,4.1|.,3,3.1", time="TIME", value="DV")
    assert data.values.tolist() == [5.2, 4.1, 3.1]


@pytest.mark.parametrize(("name", "words"), [("DVID", "another quantity"), ("CENS", "as censored")])
def test_nonmem_values_of_another_kind(read, name, words):
    text = f"TIME,DV,{name}|1,5.2,0|2,4.1,0|3,0.5,1"
    assert len(read(text, time="TIME", value="DV", covariates=[name])) == 3
    with pytest.raises(ValueError, match=f"line 4: '1' in column '{name}' .*{words}"):
        read(text, time="TIME", value="DV")


def test_nonmem_marks_on_rows_with_no_value(read):
    text = "TIME,DV,MDV,CMT,BLQ|0,0,1,1,0|1,5.2,0,2,0|2,4.1,0,2,0|3,0,1,2,1"
    assert read(text, time="TIME", value="DV").values.tolist() == [5.2, 4.1]


def test_occasions_are_not_sorted_into_each_other(read):
    with pytest.raises(ValueError, match="line 5: '4' in column 'EVID' starts the process anew"):
        read("TIME,DV,EVID|0,0,4|1,8,0|3,4,0|0,0,4|2,7,0", time="TIME", value="DV")


def test_a_header_in_a_comment(read):
    text = "# Measured by us|# level time|# m s|5.5 0|4.5 1|6.5 2"
    for options in ({}, {"value": "level"}, {"time": "2", "value": "1"}):
        assert read(text, **options).values.tolist() == [5.5, 4.5, 6.5]


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Longitude", [179.6, 179.9, -179.8, 179.5], [179.6, 179.9, 180.2, 179.5]),
        ("location-long", [-120, -170, 130, 100], [-120, -170, -230, -260]),
        ("lon", [358, 359.5, 1, 3], [358, 359.5, 361, 363]),
        ("heading", [350, 10, 40, 340], [350, 370, 400, 340]),
        ("x", [179.6, 179.9, -179.8, -179.5], [179.6, 179.9, 180.2, 180.5]),
        ("x", [-120, -170, 130, 100], [-120, -170, 130, 100]),
        ("count", [0, 355, 2, 0], [0, 355, 2, 0]),
    ],
)
def test_degrees_are_unwrapped(read, caplog, name, cells, expected):
    data = read(f"day,{name}|" + "|".join(f"{k},{x}" for k, x in list(enumerate(cells))[::-1]))
    np.testing.assert_allclose(data.values, expected)
    assert ("whole turn" in caplog.text) == (cells != expected)


def test_each_subject_and_column_is_unwrapped_apart(read):
    text = "id,t,lon,lat|a,0,179,5|b,0,-179,6|a,1,,7|a,2,-178,7|b,1,-177,8"
    data = read(text, subject="id", value=["lon", "lat"], allow_missing=True)
    np.testing.assert_array_equal(data.values.T, [[179, np.nan, 182, -179, -177], [5, 7, 7, 6, 8]])


FED = '"Series Description","Two-year yield"|"Unit:","Percent"|"Multiplier:","1"|"Currency:","NA"|'
BANK = '"",BB.X|"",Three-month rate|Decimals,2|unit,PROZENT|last update,2031-04-05 12:00:00|'


@pytest.mark.parametrize(
    ("top", "options"),
    [
        (FED + '"Time Period","Y02"|', {"time": "Time Period", "value": "Y02"}),
        (FED + '"Time Period","Y02"|', {"value": "Two-year yield"}),
        (FED + '"Time Period","Y02"|', {}),
        (BANK, {"value": "BB.X"}),
        (BANK, {}),
        ("Title,Cash rate|Units,Per cent|Published,05-Apr-2031|Series ID,FIR|", {"value": "FIR"}),
        ("Monthly returns.||,RF|", {"value": "RF"}),
        ("Monthly returns.|,RF|", {"value": "RF"}),
    ],
)
def test_metadata_above_the_data(read, top, options):
    assert read(top + RATES.format(""), **options).values.tolist() == KNOWN


def test_rows_of_data_are_not_taken_for_metadata(read):
    text = "id,t,x|ctl,0,1|ctl,1,2|2001,0,3|2001,1,4|2002,0,5|2002,1,6|2003,0,7|2004,0,8|2005,0,9"
    assert len(read(text, subject="id")) == 9
    with pytest.raises(ValueError, match="line 2: 'screening'"):
        read("t,x|screening,1|1,2|2,3|3,5")


@pytest.mark.parametrize("time", [None, ["date", "time"], ["time", "date"]])
@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
def test_a_date_and_a_time_of_day_apart(tmp_path, kind, time):
    dates = pd.to_datetime(["2031-05-15", "2031-05-15", "2031-05-16"])
    table = pd.DataFrame({"date": dates, "time": map(datetime.time, (6, 21, 9)), "x": [1, 2, 4]})
    with (path := tmp_path / "tag").open("wb") as file:
        getattr(table, f"to_{kind}")(file, index=False)
    hours = jb.read_observations(path, time=time, value="x").durations * 365.25 * 24
    np.testing.assert_allclose(hours, [15, 12])
    with pytest.raises(ValueError, match=r"time=\['date', 'time'\]"):
        jb.read_observations(path, time="date", value="x")


def test_two_time_columns_must_be_a_date_and_a_clock(read):
    with pytest.raises(ValueError, match="is not a time of day"):
        read("year,quarter,x|2001,1,5|2001,2,6", time=["year", "quarter"])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("id,visit1,visit2|a,1.5,2.5|b,2.5,3.5|c,3,1", {"subject": "id"}),
        ("id,baseline,later|a,1.5,2.5|b,2.5,3.5|c,3,1", {"subject": "id"}),
        ("id,week0,week4,week8|1,5,6,7|2,4,6,5", {}),
        ("id,2019,2020,2021|a,5,6,7|b,4,6,5", {"subject": "id"}),
        ("id,v1,v2|a,well,ill|b,ill,ill", {"subject": "id", "states": True}),
    ],
)
def test_a_wide_panel_is_to_be_reshaped(read, content, options):
    with pytest.raises(ValueError, match="reshape it"):
        read(content, **options)
