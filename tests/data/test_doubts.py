"""Files that could be misread: each reads well, gets a message, or is refused."""

import pytest

import jaxbridge as jb


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "series.csv").write_text(content.replace("|", "\n") + "\n")
        return jb.read_observations(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("0,1|0.0,3.5|0.5,2.5", {}, [3.5, 2.5]),
        ("0,1|2024-01-01,3.5|2024-01-02,2.5", {}, [3.5, 2.5]),
        ("t,x|0,100,|1,200,", {}, [100, 200]),
        ("3,5|4,05|5,1", {"dt": 1}, [3.5, 4.05, 5.1]),
        ("3,5|4|5,1", {"dt": 1}, [3.5, 4, 5.1]),
        ("3,5|4,5", {"dt": 1, "decimal": ","}, [3.5, 4.5]),
        ("0,5 3,5|1,5 2,5", {}, [3.5, 2.5]),
        ("2024-01-01 3,5|2024-01-02 2,5", {}, [3.5, 2.5]),
        ("t x|0 3,5|1 2,5", {}, [3.5, 2.5]),
        ("2024-01-01 10:00,3|2024-01-02 10:00,2", {}, [3, 2]),
        ("Jan 2024,3|Feb 2024,2", {}, [3, 2]),
        ("date,x|2024-01-01,200105|2024-01-02,199911", {}, [200105, 199911]),
        ('"t" "x"|"1" 0 3.5|"2" 1 2.5', {}, [3.5, 2.5]),
        ('"t" "x"|"1" 0 3,5|"2" 1 2,5', {}, [3.5, 2.5]),
        ('"t","x"|"1",0,350|"2",1,250', {}, [350, 250]),
    ],
)
def test_what_leaves_no_doubt_is_read_quietly(read, caplog, content, options, values):
    assert read(content, **options).values.tolist() == values
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "options", "values", "message"),
    [
        ("0|3.5|2.5", {"dt": 1}, [0, 3.5, 2.5], "line 1, '0', is read as data"),
        ("0,1|1,3.5|2,2.5", {}, [1, 3.5, 2.5], "header that pandas writes"),
        ("site,x|a,1|b,2|Sum,3", {"dt": 1}, [1, 2, 3], "line 4, with 'Sum'"),
        ("d,x|240131,1|240201,2", {}, [1, 2], "read as a number. If it is a day"),
        ("date,x|200101,1|200201,2", {}, [1, 2], "a year and a month. If it is a day"),
        ("site x|a 3,5|b 2,5", {"dt": 1}, [3.5, 2.5], "taken as a decimal mark"),
        ("3,5|4,1", {}, [5, 1], "read as two columns"),
        ("t,x|0,200105|1,199911", {}, [200105, 199911], "'x' is read as numbers"),
        ("t,x|0,200105|1,199911", {"dt": 1}, [200105, 199911], "'x' is read as numbers"),
        ("a,b|199911,1|199912,2", {}, [1, 2], "'a' is read as months"),
        ("t x|1 0 3.5|2 1 2.5", {}, [3.5, 2.5], "one cell short"),
    ],
)
def test_a_doubt_gets_a_message(read, caplog, content, options, values, message):
    assert read(content, **options).values.tolist() == values
    assert message in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,x,note|0,999,|1,1,234,", {}, "line 3: found 4 cells"),
        ("t,x|0,999|1,1,234,567|2,1,234,568", {}, "line 3: found 4 cells"),
        ("t,x|1,1,234|2,1,250", {}, "line 2: found 3 cells"),
        ("x|999.5|1,234.5|2,250.5", {"dt": 1}, "line 3: found 2 cells"),
        ("year,x|2001,1|2002,2|Total,3", {"dt": 1}, "line 4: 'Total'.*Remove the row"),
        ("d,x|Jan 2024,1|Feb 2024,2|Mean:,1.5", {"dt": 1}, "line 4: 'Mean:'"),
    ],
)
def test_what_would_be_misread_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("years", ["2001/02,1|2002/03,2", "1998-99,1|1999-00,2"])
def test_split_years_are_a_year_apart(read, caplog, years):
    assert read(f"season,x|{years}").durations == pytest.approx([365 / 365.25])
    assert "span of two years" in caplog.text


@pytest.mark.parametrize(
    ("content", "times", "message"),
    [
        ("x,y|1.5,2.5|,|,|3.5,4.5|5.5,1.5|,", [0, 3, 4], "dropped 2 of 5"),
        ('x;y|1,5;2,5|"";""|3,5;4,5|5,5;1,5', [0, 2, 3], "dropped 1 of 4"),
        ("x,y|1.5,2.5||# a remark|3.5,4.5|5.5,1.5", [0, 1, 2], "left out 1 lines"),
        ("n,x,y|7,1.5,2.5|,,|8,3.5,4.5|9,5.5,1.5", [0, 1, 2], "line 3, take up no time"),
    ],
)
def test_empty_rows_under_dt(read, caplog, content, times, message):
    assert read(content, value=["x", "y"], dt=1).times.tolist() == times
    assert message in caplog.text


@pytest.mark.parametrize(
    ("other", "message"), [("NA", "'NA' is read as a subject"), ("1.0", "are told apart")]
)
def test_doubtful_subjects(read, caplog, other, message):
    read(f"id,t,x|1,0,3|1,1,4|{other},2,5|{other},3,7", time="t", value="x", subject="id")
    assert message in caplog.text
