"""Likelihood, fits and posteriors of a chain, against SciPy and R's msm."""

import json

import jax
import numpy as np
import pytest
from jump.cases import (
    ILLNESS,
    exact_log_likelihood,
    generator,
    panel,
)
from scipy.stats import gamma

import jaxbridge as jb
from jaxbridge.cli.main import main

DATA, MODEL = jb.Observations(*panel(ILLNESS)), jb.MarkovChain(ILLNESS)
MOVES = *(values.astype(int) for values in DATA.end_points()), DATA.durations


@pytest.fixture(scope="module")
def best():
    return jb.fit(jax.random.key(0), MODEL, DATA)


@pytest.fixture(scope="module")
def references(shared_data):
    return json.loads((shared_data / "references.json").read_text())["markov_chains"]


def distance(estimate, fit):
    """In standard errors, for the rate that is furthest off."""
    errors = fit.standard_errors["generator"]
    return (np.abs(estimate - fit.params["generator"])[errors > 0] / errors[errors > 0]).max()


def test_log_likelihood_and_its_gradient(key):
    value, gradient = jax.jit(jax.value_and_grad(jb.log_likelihood, 1))(key, MODEL, DATA)
    assert value.dtype == np.float32
    assert value == pytest.approx(exact_log_likelihood(ILLNESS, *MOVES), rel=1e-5)
    for row, column in np.argwhere(ILLNESS > 0):
        step = generator(1e-6 * np.outer(np.eye(4)[row], np.eye(4)[column]))
        above, below = (exact_log_likelihood(ILLNESS + sign * step, *MOVES) for sign in (1, -1))
        assert gradient.generator[row, column] == pytest.approx((above - below) / 2e-6, abs=2e-3)
    assert not gradient.generator[ILLNESS <= 0].any()


def test_the_fit_is_the_maximum_from_rates_in_any_unit(key, best):
    rates = best.params["generator"]
    assert best.converged and not best.on_boundary
    assert best.log_likelihood == pytest.approx(exact_log_likelihood(rates, *MOVES), abs=1e-8)
    assert best.log_likelihood > exact_log_likelihood(ILLNESS, *MOVES)
    assert distance(ILLNESS, best) < 3
    np.testing.assert_array_equal(rates == 0, ILLNESS == 0)
    for factor in (1e-4, 1e4):
        other = jb.fit(key, jb.MarkovChain(factor * ILLNESS), DATA)
        assert distance(other.params["generator"], best) < 1e-3


def test_exact_em(key, best):
    result = jb.fit(key, MODEL, DATA, method=jb.EM())
    assert result.converged and distance(result.params["generator"], best) < 0.02
    with pytest.warns(jb.AccuracyWarning, match="Raise max_iterations"):
        assert not jb.fit(key, MODEL, DATA, method=jb.EM(max_iterations=1)).converged


def test_the_gamma_prior_is_a_density():
    prior = jb.jump.GammaPrior(2.0, [1.0, 2.0, 3.0, 4.0])
    rows, _ = np.nonzero(ILLNESS > 0)
    truth = gamma.logpdf(ILLNESS[ILLNESS > 0], 2, scale=1 / (rows + 1)).sum()
    assert jax.jit(prior.__call__)(MODEL) == pytest.approx(truth, rel=1e-5)
    with pytest.raises(ValueError, match="shape must be positive"):
        jb.jump.GammaPrior(0.0)(MODEL)


def test_data_that_the_model_rules_out(key):
    data = jb.Observations([0, 1, 0, 2], [0, 1, 3, 1], ["ann", "ann", "bob", "bob"])
    for verb in (jb.fit, jb.log_likelihood):
        with pytest.raises(ValueError, match=r"3 at time 0 of subject 'bob' → 1 .*ruled out"):
            verb(key, MODEL, data)
    with pytest.raises(ValueError, match="4 at time 1 of subject 'ann' is an unknown state"):
        jb.fit(key, MODEL, jb.Observations([0, 1], [1, 4], ["ann", "ann"]))
    with pytest.raises(ValueError, match="the 2 moves '3' → '0' counted"):
        jb.fit(key, MODEL, jb.TransitionCounts(np.eye(4) + 2 * np.eye(4, k=-3)))
    with pytest.raises(ValueError, match="no free parameter"):
        jb.fit(key, MODEL, DATA, fixed=["generator"])


def test_single_observations_are_skipped_and_counted(key, best):
    columns = zip(panel(ILLNESS), ([0, 0], [1, 2], [900, 901]), strict=True)
    result = jb.fit(key, MODEL, jb.Observations(*(np.append(*pair) for pair in columns)))
    assert result.log_likelihood == pytest.approx(best.log_likelihood)
    assert "152 subjects (2 skipped" in result.summary()


def test_credit_ratings_on_the_command_line(shared_data, references, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(shared_data / "tm_abs.csv"), "--model", "chain", "--json"])
    record, reference = json.loads(capsys.readouterr().out), references["tm_abs"]
    assert record["log_likelihood"] == pytest.approx(reference["loglik"], abs=1e-5)
    names, errors = reference["states"], np.array(reference["se"], float)
    zeros = np.argwhere(np.array(reference["Q"][:7]) == 0)
    assert record["on_boundary"] == [f"{names[row]} -> {names[column]}" for row, column in zeros]
    assert record["states"] == names and record["converged"] and len(zeros) == 18
    ours = np.array(record["standard_errors"]["generator"], float)
    np.testing.assert_allclose(ours[errors > 0], errors[errors > 0], rtol=1e-3)


def test_a_panel_of_words_on_the_command_line(tmp_path, capsys, best):
    names, file = ["None", "mild", "B-", "dead"], tmp_path / "visits.csv"
    lines = (
        f"{who},{time},{names[state]}\n" for time, state, who in zip(*panel(ILLNESS), strict=True)
    )
    file.write_text("id,time,grade\n" + "".join(lines))
    command = ["fit", str(file), "--model", "chain", "--subject", "id", "--json"]
    allow = ",".join(f"{names[row]}->{names[column]}" for row, column in np.argwhere(ILLNESS > 0))
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--allow", allow, "--states", ",".join(names)])
    assert distance(json.loads(capsys.readouterr().out)["params"]["generator"], best) < 1e-3
    for options, message in [
        (["--allow", "None:mild"], "ruled out"),
        (["--allow", "None:severe"], "unknown state 'severe'"),
        (["--allow", "mild"], "FROM:TO"),
        (["--states", "None,mild,B-"], "'dead' at time"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main([*command, *options])
        assert message in capsys.readouterr().err
