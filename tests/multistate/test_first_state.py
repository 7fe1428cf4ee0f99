"""First rows that may be misread like any other."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import expit

import jaxbridge as jb


def generator(first, second):
    return np.array([[-first, first, 0], [0, -second, second], [0, 0, 0]])


def slips(up, down):
    return np.array([[1 - up, up, 0], [down, 1 - down, 0], [0, 0, 1]])


RATES, SLIPS = generator(0.2, 0.2), slips(0.15, 0.15)


def labels(first, count=500):
    random, moves, found = np.random.default_rng(0), expm(RATES), []

    def pick(chances):
        return (random.random((count, 1)) > chances.cumsum(-1)).sum(1)

    states = pick(np.array(first))
    for _ in range(5):
        found.append(pick(SLIPS[states]))
        states = pick(moves[states])
    return np.transpose(found)


def observed(table):
    count = len(table)
    return jb.Observations(np.tile(np.arange(5), count), table.ravel(), np.repeat(range(count), 5))


def log_chance(table, rates, errors, first=None):
    law = np.eye(3)[table[:, 0]] if first is None else np.multiply(first, errors.T[table[:, 0]])
    for column in table.T[1:]:
        law = law @ expm(rates) * errors.T[column]
    return np.log(law.sum(1)).sum()


def maximum(table, first):
    def parts(x):
        return generator(*np.exp(x[:2])), slips(*expit(x[2:4])), first(expit(x[4]))

    best = minimize(lambda x: -log_chance(table, *parts(x)), np.full(5, -1.5))
    return *parts(best.x), -best.fun


def chain(first_state=None):
    return jb.MarkovChain(RATES, misclassification=SLIPS, first_state=first_state)


MIXED = labels([0.7, 0.3, 0])


@pytest.mark.parametrize("first", ["observed", [0.6, 0.4, 0]])
def test_the_likelihood_under_each_meaning(key, first):
    right = log_chance(MIXED, RATES, SLIPS, None if first == "observed" else first)
    model = pickle.loads(pickle.dumps(chain(first)))
    for verb in (jb.log_likelihood, jax.jit(jb.log_likelihood)):
        assert verb(key, model, observed(MIXED)) == pytest.approx(right, rel=1e-6)
    assert np.array_equal(model.first_state, first if first == "observed" else np.float32(first))


def test_first_rows_of_one_state_are_true(key):
    table = MIXED[MIXED[:, 0] == 0]
    found = jb.log_likelihood(key, chain(), observed(table))
    assert found == pytest.approx(log_chance(table, RATES, SLIPS), rel=1e-6)


def test_the_other_verbs_ask(key):
    model, data = chain(), observed(MIXED[:20])
    for call in (
        lambda: jb.log_likelihood(key, model, data),
        lambda: jb.impute(key, model, data, num_samples=2),
        lambda: jb.forecast(key, model, data, [1.0], subject=0),
        lambda: jb.jump.decode(model, data),
        lambda: jb.jump.prevalence(model, data),
        lambda: jb.EM().init(key, model, data),
    ):
        with pytest.raises(ValueError, match="first_state="):
            call()
    assert np.isnan(jax.jit(jb.log_likelihood)(key, model, data))


@pytest.mark.parametrize("method", [None, pytest.param(jb.EM(), marks=pytest.mark.slow)])
def test_a_fit_estimates_the_first_state_and_keeps_it(key, caplog, method):
    rates, errors, first, value = maximum(MIXED, lambda share: [1 - share, share, 0])
    fit = jb.fit(key, chain(), data := observed(MIXED), method=method)
    assert "first state are estimated" in caplog.text and "starts in 1" in fit.summary()
    for name, right in (
        ("generator", rates),
        ("misclassification", errors),
        ("first_state", first),
    ):
        np.testing.assert_allclose(fit.params[name], right, atol=2e-3)
    assert fit.num_parameters == 5
    assert jb.log_likelihood(key, fit.model, data) == pytest.approx(value, abs=0.01)
    chances = jb.jump.decode(fit.model, data).probabilities[::5]
    np.testing.assert_allclose(chances.mean(0), first, atol=2e-3)
    shares = jb.jump.prevalence(fit.model, data)
    np.testing.assert_allclose(shares.expected[0], shares.observed[0], atol=0.02)


def test_all_start_well_but_some_are_misread(key):
    table = labels([1, 0, 0])
    rates = maximum(table, lambda _: [1, 0, 0])[0]
    given = jb.fit(key, chain([1, 0, 0]), observed(table))
    np.testing.assert_allclose(given.params["generator"], rates, atol=1e-3)
    trusting = jb.fit(key, chain("observed"), observed(table))
    assert given.num_parameters == 4 and trusting.params["generator"][0, 1] > 1.5 * rates[0, 1]
    law = given.params["misclassification"][0]
    conditional = given.log_likelihood - np.log(law[table[:, 0]]).sum()
    assert jb.compare(given, trusting)["log_likelihood"].iloc[0] == pytest.approx(conditional)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_state": [1, 0, 0]}, "needs misclassification"),
        ({"first_state": [0.5, 0.4, 0], "misclassification": SLIPS}, "sum to 1"),
        ({"first_state": "seen", "misclassification": SLIPS}, '"observed"'),
        ({"first_state": [1, 0], "misclassification": SLIPS}, "shape"),
    ],
)
def test_bad_first_states(options, message):
    with pytest.raises(ValueError, match=message):
        jb.MarkovChain(RATES, **options)


def test_a_first_row_that_the_law_rules_out(key):
    with pytest.raises(ValueError, match="no state that first_state allows"):
        jb.log_likelihood(key, chain([0, 0, 1]), observed(MIXED[:20]))


JOB = "misread.csv --model chain --subject id --allow 0:1,1:2 --misclassify 0:1,1:0"


def test_the_command(command):
    table = {"id": np.repeat(range(500), 5), "t": np.tile(range(5), 500), "state": MIXED.ravel()}
    pd.DataFrame(table).to_csv("misread.csv", index=False)

    def fitted(*flags):
        return json.loads(command("fit", *JOB.split(), "--json", *flags)[1])

    right = maximum(MIXED, lambda share: [1 - share, share, 0])[3]
    for flags in ((), ("--first-state", "0.5,0.5,0")):
        assert fitted(*flags)["log_likelihood"] == pytest.approx(right, abs=0.01)
    record = fitted("--first-state", "observed")
    assert record["log_likelihood"] == pytest.approx(maximum(MIXED, lambda _: None)[3], abs=0.01)


@pytest.mark.slow
def test_jobs_that_a_release_began_go_on_with_first_rows_as_true(command, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "released" / "ce689d0", tmp_path / "old")
    monkeypatch.chdir("old")
    flags = [*JOB.split(), "--method", "em", "--json", "--out", "halted_misread"]
    code, output, notes = command("fit", *flags)
    assert code == 0 and "Resuming from" in notes and "starts again" not in notes
    table = pd.read_csv("misread.csv")["state"].to_numpy().reshape(-1, 5)
    right = maximum(table, lambda _: None)[3]
    assert json.loads(output)["log_likelihood"] == pytest.approx(right, abs=0.05)
    assert "finished already" in command("fit", *flags, "--first-state", "observed")[2]
    for run in ("Saved", "finished already"):
        assert run in command("impute", *JOB.split(), "--samples", 2, "--out", "new")[2]
