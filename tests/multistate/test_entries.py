"""Exact states that can be entered again, and answers that no unit of time may change."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxbridge as jb

RATES, NAMES = np.array([[-1.0, 1.0], [4.0, -4.0]]), ["home", "ward"]
WARD = jb.MarkovChain(RATES, NAMES, exact=["ward"])


def admissions(count):
    """Yearly visits and dated admissions. Nobody notes a discharge."""
    random, rows = np.random.default_rng(0), []
    for subject in range(count):
        jumps = np.cumsum(random.exponential(np.tile([1, 1 / 4], 30)))
        rows += [(subject, t, NAMES[np.searchsorted(jumps, t) % 2], False) for t in np.arange(4.0)]
        rows += [(subject, t, "ward", True) for t in jumps[::2] if t < 3]
    return pd.DataFrame(sorted(rows), columns=["id", "time", "state", "admitted"])


def log_chance(table, up, down):
    later = table["id"].duplicated()
    gap, was_home = table["time"].diff()[later], (table["state"].shift() == "home")[later]
    discharged = down * (np.exp(-up * gap) - np.exp(-down * gap)) / (down - up)
    home = np.where(was_home, np.exp(-up * gap), discharged)
    visit = np.where(table["state"][later] == "home", home, np.exp(-down * gap))
    return np.log(np.where(table["admitted"][later], up * home, visit)).sum()


def observed(table, unit=1.0, **options):
    return jb.Observations(table["time"] * unit, table["state"], table["id"], **options)


@pytest.mark.parametrize("method", [None, pytest.param(jb.EM(), marks=pytest.mark.slow)])
def test_marked_entries_give_the_same_rates_in_any_unit(key, method):
    table = admissions(150)
    right = np.exp(minimize(lambda x: -log_chance(table, *np.exp(x)), [0.1, 1.3]).x)
    for unit in (1.0, 365.25):
        data = observed(table, unit, entries=table["admitted"])
        fit = jb.fit(key, jb.MarkovChain(RATES / unit, NAMES, exact="ward"), data, method=method)
        np.testing.assert_allclose(-np.diag(fit.params["generator"]) * unit, right, rtol=5e-3)
    found = jax.jit(jb.log_likelihood)(key, WARD, observed(table, entries=table["admitted"]))
    assert found == pytest.approx(log_chance(table, 1.0, 4.0), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({}, ["home", "ward", "ward"]),
        ({}, ["ward", None, "ward"]),
        ({"censored": {"?": NAMES}}, ["home", "?", "ward"]),
    ],
)
def test_a_row_that_may_be_a_visit_or_an_entry_is_refused(key, options, labels):
    model = jb.MarkovChain(RATES, NAMES, exact=["ward"], **options)
    data = jb.Observations([0, 0.5, 1], labels, allow_missing=True)
    for verb in (jb.log_likelihood, jb.fit, lambda *own: jb.impute(*own, num_samples=2)):
        with pytest.raises(ValueError, match=r"row 2.*may be a visit.*entries="):
            verb(key, model, data)
    assert np.isnan(jax.jit(jb.log_likelihood)(key, model, data))


def test_a_repeated_state_that_needs_no_mark(key):
    data = jb.Observations([0, 0.5, 1], ["home", "ward", "ward"])
    every_jump = jb.MarkovChain(RATES, NAMES, exact="all")
    one_way = jb.MarkovChain([[-1, 1, 0], [0, -4, 4], [0, 0, 0]], [*NAMES, "out"], exact=["ward"])
    for model in (every_jump, one_way):
        assert jb.log_likelihood(key, model, data) == pytest.approx(-0.5 - 2)
        assert jb.impute(key, model, data, num_samples=8).transitions()[1].sum() == 0


@pytest.mark.parametrize(
    ("model", "entries", "message"),
    [
        (WARD, [0, 0, 0], "row 1.*no row marks the entry"),
        (WARD, [0, 1, 1], "row 2.*shows no exact state"),
        (jb.MarkovChain(RATES, NAMES), [0, 1, 0], "row 1.*shows no exact state"),
        (WARD, [0, 2, 0], "entries must hold 3 booleans"),
    ],
)
def test_marks_that_do_not_fit_are_refused(key, model, entries, message):
    with pytest.raises(ValueError, match=message):
        labels = ["home", "ward", "home"]
        jb.log_likelihood(key, model, jb.Observations([0, 1, 2], labels, entries=entries))


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_paths_leave_before_an_entry_and_stay_before_a_visit(key, wrap):
    draw = wrap(lambda data: jb.impute(key, WARD, data, num_samples=4000))
    paths = draw(jb.Observations([0, 0.5, 1], ["ward"] * 3, entries=[False, True, False]))
    jumps = np.asarray(paths.transitions())
    assert (jumps[0] == [[0, 1], [1, 0]]).all() and not jumps[1].any()
    # The discharge has the density exp(-4 t) exp(-(0.5 - t)).
    stays = np.asarray(paths.occupation(), float)[0, :, 1]
    assert stays.mean() == pytest.approx(1 / 3 - 0.5 / np.expm1(1.5), abs=4 * stays.std() / 63)


@pytest.mark.slow
def test_under_jit_an_unclear_row_has_no_paths(key):
    draw = jax.jit(lambda data: jb.impute(key, WARD, data, num_samples=2))
    status = draw(jb.Observations([0, 0.5, 1], ["home", "ward", "ward"])).status
    assert status[:, 0].tolist() == [jb.Status.OK, jb.Status.INVALID_INPUT]


def test_the_command_reads_entries(command):
    table = admissions(60)
    visit = table[table["admitted"]].head(1).assign(admitted=False)  # on the day of an admission
    pd.concat([visit, table]).to_csv("stays.csv", index=False)
    words = ["fit", "stays.csv", "--model", "chain", "--subject", "id", "--exact", "ward", "--json"]
    code, _, notes = command(*words)
    assert code == 2 and "--entries COL" in notes
    record = json.loads(command(*words, "--entries", "admitted")[1])
    rates = -np.diag(record["params"]["generator"])
    assert record["states"] == NAMES
    assert record["log_likelihood"] == pytest.approx(log_chance(table, *rates))
