"""Monte Carlo EM and Gibbs sampling against the exact maximum, on real and simulated data."""

import json

import equinox as eqx
import numpy as np
import pytest
from jump.cases import GENERATORS, ILLNESS, exact_means, generator, panel, two_state_posterior

import jaxbridge as jb
from jaxbridge.cli.main import main


def load(name, folder):
    """The starting model, the data, and the reference's rates, errors and log-likelihood."""
    reference = json.loads((folder / "references.json").read_text())["markov_chains"][name]
    if name == "cav_panel":
        data = jb.read_observations(
            folder / "cav.csv", time="years", value="state", subject="PTNUM"
        )
        start, height = reference["initial_Q"], -reference["minus2loglik"] / 2
    else:
        data, height = jb.read_transition_counts(folder / "tm_abs.csv"), reference["loglik"]
        start = np.vstack([np.ones((7, 8)), np.zeros(8)])
    rates, errors = np.array(reference["Q"]), np.array(reference["se"], float)
    return jb.MarkovChain(generator(start)), data, rates, errors, height


@pytest.mark.parametrize("name", ["cav_panel", "tm_abs"])
@pytest.mark.parametrize("sampler", [jb.Auto(), jb.jump.Uniformization()], ids=["exact", "sampled"])
def test_em_reaches_the_reference(key, shared_data, name, sampler):
    model, data, rates, errors, height = load(name, shared_data)
    result = jb.fit(key, model, data, method=jb.EM(sampler=sampler))
    worst = (np.abs(result.params["generator"] - rates)[rates > 0] / errors[rates > 0]).max()
    assert result.converged and worst < 0.04
    assert result.log_likelihood == pytest.approx(height, abs=0.01)
    np.testing.assert_array_equal(result.params["generator"] == 0, rates == 0)


@pytest.mark.parametrize("name", ["cav_panel", "tm_abs"])
def test_gibbs_surrounds_the_reference(key, shared_data, name):
    model, data, rates, errors, _ = load(name, shared_data)
    posterior = jb.sample_posterior(key, model, data, jb.jump.GammaPrior(1, 1))
    # For a rate that few jumps support, the mean of a skewed posterior is well above its mode.
    clear = (rates > 3 * errors) & (rates > 0)
    draws = posterior.draws["generator"][:, :, clear]
    shifts, ratios = (
        (draws.mean((0, 1)) - rates[clear]) / errors[clear],
        draws.std((0, 1)) / errors[clear],
    )
    assert posterior.converged and np.abs(shifts).max() < 0.6
    np.testing.assert_allclose(ratios, 1, atol=0.12)


def test_conjugate_gibbs_against_quadrature_as_its_buffers_grow(key):
    """The states are mixed by the second visit, so the rates roam far above where they start."""
    counts, model = np.array([[7, 5], [5, 6]]), jb.MarkovChain([[-0.5, 0.5], [0.5, -0.5]])
    prior = jb.jump.GammaPrior([[0, 2], [3, 0]], [0.3, 0.4])
    posterior = jb.sample_posterior(
        key, model, jb.TransitionCounts(counts), prior, num_draws=10_000
    )
    means, spreads = two_state_posterior(
        counts, lambda up, down: np.log(up * down**2) - 0.3 * up - 0.4 * down, top=80
    )
    errors = spreads / np.sqrt(posterior.effective_sample_size["generator"][[0, 1], [1, 0]])
    rates = posterior.draws["generator"][..., [0, 1], [1, 0]]
    assert (np.abs(rates.mean((0, 1)) - means) < 4 * errors).all()


def test_em_over_corrected_time_reverse(key):
    rates = GENERATORS["four-state"]
    model, data = jb.MarkovChain(rates), jb.Observations(*panel(rates))
    exact, _ = jb.EM().step(key, jb.EM().init(key, model, data), data)
    method = jb.EM(sampler=jb.Refresh(jb.jump.TimeReverse()), num_samples=200)
    sampled, info = method.step(key, method.init(key, model, data), data)
    error = np.sqrt(np.abs(rates) / info.occupation[:, None] / 200)  # as for Poisson counts
    assert (np.abs(sampled.model.generator - exact.model.generator) <= 4 * error).all()


def test_a_state_that_no_path_needs_is_reported(key):
    rates = generator(np.pad(ILLNESS, (0, 1)) + np.eye(5, k=-4))
    with pytest.warns(jb.AccuracyWarning, match="hardly identify 4 -> 0"):
        result = jb.fit(key, jb.MarkovChain(rates), jb.Observations(*panel(ILLNESS)))
    assert result.converged and result.standard_errors["generator"][4, 0] == np.inf


def test_table_1_needs_a_series_hundreds_of_times_as_long(key):
    """The paper gives 1.75 to 2.11 for λ₁₂ = 2 from 100 observations, which hold about 35 jumps."""
    rates, times = GENERATORS["four-state"], 0.1 * np.arange(25_001)
    states = np.asarray(jb.simulate(key, jb.MarkovChain(rates), 0, times).paths[0])
    start, widths = jb.MarkovChain(generator(np.full((4, 4), 0.5))), []
    for count in (101, len(times)):
        data = jb.Observations(times[:count], states[:count])
        draws = jb.sample_posterior(key, start, data, jb.jump.GammaPrior(1, 1), num_chains=2)
        low, high = np.quantile(draws.draws["generator"], [0.025, 0.975], axis=(0, 1))
        widths.append((high - low)[0, 1])
    assert widths[0] > 1.2 and widths[1] < 0.36
    result = jb.fit(key, start, data)
    scores = (result.params["generator"] - rates) / result.standard_errors["generator"]
    assert np.abs(scores[rates > 0]).max() < 3.5
    assert (result.params["generator"][rates == 0] < 0.05).all()


def test_monte_carlo_em_on_a_simulated_panel(key):
    model, data = jb.MarkovChain(ILLNESS), jb.Observations(*panel(ILLNESS))
    method = jb.EM(sampler=jb.jump.Uniformization(), num_samples=100, tolerance=0.05)
    best, result = jb.fit(key, model, data), jb.fit(key, model, data, method=method)
    assert result.converged and "Monte Carlo EM" in result.summary()
    gaps = np.abs(result.params["generator"] - best.params["generator"])
    assert (gaps <= 0.06 * best.standard_errors["generator"]).all()


def test_a_config_gives_a_posterior_and_a_picture(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(
        'model = "chain"\nmethod = "bayes"\n'
        'priors.generator = { distribution = "gamma", shape = 1, rate = 0.1 }\n'
        "[simulate]\nstart = 0\ndt = 0.2\nnum_observations = 1000\n"
        'params = { generator = [[-1, 1], [2, -2]], states = ["on", "off"] }\n'
    )
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "job.toml"), "--out", str(tmp_path)])
    assert "off -> on" in capsys.readouterr().out
    record = json.loads((tmp_path / "fit.json").read_text())
    gaps = np.abs(np.array(record["params"]["generator"]) - [[-1, 1], [2, -2]])
    assert (gaps < 3.5 * np.array(record["standard_errors"]["generator"])).all()
    assert record["states"] == ["on", "off"] and (tmp_path / "paths.png").stat().st_size > 20_000


def test_an_em_step_divides_expected_jumps_by_expected_times(key):
    model, data = jb.MarkovChain(ILLNESS), jb.Observations(*panel(ILLNESS))
    moves = *(values.astype(int) for values in data.end_points()), data.durations
    means = [exact_means(ILLNESS, *move) for move in zip(*moves, strict=True)]
    jumps, times = (np.sum(part, 0) for part in zip(*means, strict=True))
    state, info = eqx.filter_jit(jb.EM().step)(key, jb.EM().init(key, model, data), data)
    np.testing.assert_allclose(info.occupation, times, rtol=1e-4)
    np.testing.assert_allclose(state.model.generator, generator(jumps / times[:, None]), rtol=1e-4)


def test_cav_matches_msm(key, shared_data):
    references = json.loads((shared_data / "references.json").read_text())["markov_chains"]
    reference = references["cav_panel"]
    data = jb.read_observations(
        shared_data / "cav.csv", time="years", value="state", subject="PTNUM"
    )
    result = jb.fit(key, jb.MarkovChain(generator(reference["initial_Q"])), data)
    assert -2 * result.log_likelihood == pytest.approx(reference["minus2loglik"], abs=1e-4)
    np.testing.assert_allclose(result.standard_errors["generator"], reference["se"], rtol=1e-3)
    bounds = reference["ci95_lower"], reference["ci95_upper"]
    np.testing.assert_allclose(result.confidence_intervals()["generator"], bounds, rtol=1e-3)
    assert "5.7236" in result.summary()  # the mean time in the first state


def test_gibbs_with_a_prior_that_is_not_conjugate(key):
    def tied(up, down):
        return -8 * (up - down) ** 2 - 2 * down

    counts, model = np.array([[9, 2], [4, 3]]), jb.MarkovChain([[-1, 1], [1, -1]])
    posterior = jb.sample_posterior(
        key,
        model,
        jb.TransitionCounts(counts),
        lambda model: tied(model.generator[0, 1], model.generator[1, 0]),
        num_draws=3000,
        num_chains=2,
    )
    draws = posterior.draws["generator"]
    assert draws.shape == (2, 3000, 2, 2) and "0 -> 1" in posterior.summary()
    np.testing.assert_allclose(draws.sum(-1), 0, atol=1e-12)
    rates = draws[..., [0, 1], [1, 0]]
    means, spreads = two_state_posterior(counts, tied)
    errors = spreads / np.sqrt(posterior.effective_sample_size["generator"][[0, 1], [1, 0]])
    assert (np.abs(rates.mean((0, 1)) - means) < 4 * errors).all()
    assert (np.abs(rates.std((0, 1)) - spreads) < 4 * errors).all()
    # Without the Metropolis step the draws would follow the likelihood alone.
    assert (np.abs(two_state_posterior(counts, lambda *_: 0)[0] - means) > 8 * errors).all()
