"""Panels of states and matrices of counts, as they are read and matched with a model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxbridge as jb
from jaxbridge.data.count_table import holds_counts
from jaxbridge.data.panel import moves_in, observed_states
from jaxbridge.models.chain import state_array

NAMES = st.sampled_from(["None", "mild", "AA+", "B-", "-", "état", "1", "2", "10", "stage 3"])


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(text):
        path = tmp_path_factory.getbasetemp() / "states.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@given(st.lists(NAMES, min_size=2, max_size=12), st.sampled_from(",;\t"), st.randoms())
def test_labels_survive_a_file(write, labels, delimiter, random):
    rows = [f"{time}{delimiter}{label}\n" for time, label in enumerate(labels)]
    random.shuffle(rows)
    data = jb.read_observations(write(f"time{delimiter}state\n" + "".join(rows)), states=True)
    names = tuple(sorted({*labels, "unseen"}))
    assert [names[state] for state in observed_states(data, names, len(names))] == labels


@given(
    st.lists(NAMES, min_size=3, max_size=3, unique=True),
    arrays(int, (3, 3), elements=st.integers(1, 999)),
    st.sampled_from(["", ",", "from,"]),
    st.permutations(range(3)),
)
def test_counts_survive_a_file(write, names, counts, corner, order):
    rows = (",".join([names[row], *map(str, counts[row])]) for row in order)
    path = write("Counts of 2024\n" + corner + ",".join(names) + "\n" + "\n".join(rows))
    data = jb.read_transition_counts(path, dt=0.5)
    assert holds_counts(path) and data.states == tuple(names) and data.dt == 0.5
    np.testing.assert_array_equal(data.counts, counts)


def test_numbers_count_from_zero_in_python_but_are_labels_in_a_file(write):
    assert observed_states(jb.Observations([0, 1, 2], [2, 1, 2]), None, 3).tolist() == [2, 1, 2]
    data = jb.read_observations(write("time,state\n0,10\n1,2\n2,1.0\n"))
    assert observed_states(data, None, 3).tolist() == [2, 1, 0]
    assert observed_states(data, ("10", "5", "1", "2"), 4).tolist() == [0, 3, 2]
    with pytest.raises(ValueError, match=r"3 states 1, 2, 10.*Name them"):
        observed_states(data, None, 4)
    with pytest.raises(ValueError, match=r"10 at time 0 is an unknown state.*1, 2"):
        observed_states(data, ("1", "2"), 2)


def test_words_have_no_order_and_are_not_numbers(write, key):
    data = jb.read_observations(write("time,x\n0,well\n1,NA\n2,ill\n"), value="x")
    assert data.states == ("well", "ill")
    with pytest.raises(ValueError, match="Name them"):
        observed_states(data, None, 2)
    with pytest.raises(ValueError, match="labels such as 'well'"):
        jb.log_likelihood(key, jb.models.Hyperbolic(1, 1), data)
    with pytest.raises(ValueError, match=r"values\[1\] is None"):
        jb.Observations([0, 1], ["well", None])


def test_two_states_at_one_time(write, caplog):
    text = "id,time,state\nann,0,well\nann,1,ill\nann,1,{}\nbob,0,ill\n"
    data = jb.read_observations(write(text.format("ill")), subject="id", states=True)
    assert len(data) == 3 and data.num_skipped_subjects == 1
    assert "repeat others" in caplog.text and "skipped 1 subjects" in caplog.text
    assert not holds_counts(write(text.format("ill")))
    with pytest.raises(ValueError, match=r"lines 3 and 4.*'ill' and 'dead', for subject 'ann'"):
        jb.read_observations(write(text.format("dead")), subject="id", states=True)
    with pytest.raises(ValueError, match="1 and 2, at time 1 of subject 'ann'"):
        jb.Observations([0, 1, 1], [0, 1, 2], ["ann"] * 3)


def test_counts_are_matched_by_name_and_may_lack_a_row(write):
    data = jb.read_transition_counts(write(",A,B,D\nA,5,0,1\nB,0,2,0\n"))
    moves, _ = moves_in(data, ("D", "B", "A"), 3)
    assert np.column_stack(moves).tolist() == [[2, 2, 1, 5], [2, 0, 1, 1], [1, 1, 1, 2]]
    with pytest.raises(ValueError, match="'D', which is an unknown state"):
        moves_in(data, ("A", "B", "C"), 3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("A,0.9,0.1\nB,0,1", "row 'A', column 'A' is 0.9"),
        ("A,1,-1\nB,0,1", "row 'A', column 'B' is -1"),
        ("A,1,x\nB,0,1", "line 2: 'x' in column 'B'"),
        ("A,1,1\nA,0,1", "line 3: the row 'A' is there twice"),
        ("A,1,1\nB,0,1\nTotal,1,2", "line 4: the row 'Total' is an unknown state"),
        ("A,1,1\nB,0", "line 3: found 1 counts"),
    ],
)
def test_bad_counts(write, body, message):
    with pytest.raises(ValueError, match=message):
        jb.read_transition_counts(write(",A,B\n" + body))


def test_slips_of_the_pen_are_mended_or_mentioned(write, caplog):
    text = "id,time,state\nZoé,0,1\nZoe\u0301,1,2.0\nZoé,2,#REF!\nzoé,0,2\n"
    data = jb.read_observations(write(text), subject="id", states=True)
    assert data.states == ("1", "2", "#REF!") and len(data.durations) == 2
    assert "states too: '#REF!'" in caplog.text and "told apart: 'Zoé', 'zoé'" in caplog.text


def test_numbers_with_many_gaps_are_still_numbers(write):
    data = jb.read_observations(write("time,x\n0,None\n1,2.5\n2,None\n3,None\n4,1\n"), value="x")
    assert data.states is None and data.values.tolist() == [2.5, 1]


def test_pandas_tables_are_read_by_their_labels():
    before, after = ["well", "well", "ill", "well"], ["well", "ill", "dead", "ill"]
    table, names = pd.crosstab(np.array(before), np.array(after)), ("well", "ill", "dead")
    moves, _ = moves_in(jb.TransitionCounts(table), names, 3)
    assert set(zip(*moves, strict=True)) == {(0, 0, 1, 1), (0, 1, 1, 2), (1, 2, 1, 1)}
    assert jb.TransitionCounts(table, states=names).counts[0].tolist() == [1, 2, 0]
    numbered = pd.crosstab(np.array([0, 1]), np.array([1, 2]))
    np.testing.assert_array_equal(jb.TransitionCounts(numbered).counts, np.eye(3, k=1))
    chain = jb.MarkovChain(pd.DataFrame([[2, -2], [-1, 1]], ["b", "a"], ["a", "b"]))
    assert chain.states == ("a", "b") and chain.generator.tolist() == [[-1, 1], [2, -2]]
    with pytest.raises(ValueError, match="'dead', which is not among"):
        jb.TransitionCounts(table, states=["well", "ill", "gone"])


@pytest.mark.parametrize("last_row", ["", "Total,95,90,15,200\n"])
def test_totals_are_not_a_state(write, caplog, last_row):
    text = ",A,B,D,Total\nA,90,10,0,100\nB,5,80,15,100\n" + last_row
    with pytest.raises(ValueError, match="'Total' holds the sums"):
        jb.read_transition_counts(write(text))
    jb.read_transition_counts(write(text.replace("Total", "Yhteensä")))
    assert "though it holds the sums" in caplog.text


def test_a_column_of_subjects_that_is_not_named(write, caplog):
    path = write("patient_id,time,state\n1,0,well\n1,2,dead\n2,1,well\n2,3,ill\n")
    jb.read_observations(path, value="state", subject="patient_id")
    assert not caplog.text
    jb.read_observations(path, value="state")
    assert "If column 'patient_id' tells subjects apart" in caplog.text


def test_integers_among_objects_count_from_zero():
    chain = jb.MarkovChain([[-1, 1], [1, -1]], states=[1, 2])
    assert state_array("start", chain, np.array([1, 0], object)).tolist() == [1, 0]
    assert state_array("start", chain, ["1", 1]).tolist() == [0, 1]
    assert jb.Observations([0, 1], np.array([1, 0], object)).values.tolist() == [1, 0]
