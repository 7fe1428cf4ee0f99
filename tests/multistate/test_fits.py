"""Fits of multi-state models, against SciPy's maximum and those of R's msm."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from multistate_cases import (
    ILLNESS,
    SLIPS,
    STATES,
    generator_of,
    illness_panel,
    observations,
    reference_case,
    reference_misses,
)
from oracle import errors, maximum
from scipy.linalg import expm

import jaxbridge as jb

TABLE = illness_panel(150, effect=0.05)
OTHERS = [
    "effects[0,0,2]",
    "effects[0,1,0]",
    "effects[0,1,2]",
    "well -> dead",
    "ill -> well",
    "ill -> dead",
]


def by_scipy(onset, effect, table=TABLE):
    """The log-likelihood, with the rate of falling ill given at a dose of 50."""
    later = table.shift(-1)[same := table["id"].shift(-1) == table["id"]]
    first, last = (own["state"].map(STATES.index).to_numpy() for own in (table[same], later))
    rates = np.tile(np.maximum(ILLNESS, 0), (len(first), 1, 1))
    rates[:, 0, 1] = onset * np.exp(effect * (table["dose"][same] - 50))
    gaps = (later["time"] - table["time"][same]).to_numpy()[:, None, None]
    chances = expm(gaps * (rates - np.eye(3) * rates.sum(2, keepdims=True)))
    chances = np.where(last[:, None, None] == 2, chances @ rates, chances)
    return np.log(chances[np.arange(len(first)), first, last]).sum()


@pytest.fixture(scope="module")
def best():
    return maximum(lambda point: by_scipy(*point), [0.5, 0.05])


def chain(onset=1.0):
    rates = ILLNESS * [[1, onset, 1], [1, 1, 1], [1, 1, 1]]
    return jb.MarkovChain(generator_of(rates), STATES, covariates=["dose"], exact=["dead"])


@pytest.mark.parametrize("method", [None, pytest.param(jb.EM(), marks=pytest.mark.slow)])
def test_a_covariate_in_any_unit_and_far_from_zero(key, best, method):
    data = observations(TABLE.assign(dose=1e4 * (TABLE["dose"] + 300)))
    fit = jb.fit(key, chain(1000), data, fixed=OTHERS, method=method)
    (onset, effect), spreads = best
    assert fit.converged and fit.log_likelihood == pytest.approx(by_scipy(onset, effect), abs=1e-3)
    assert 1e4 * fit.params["effects"][0, 0, 1] == pytest.approx(effect, abs=0.01 * spreads[1])
    assert 1e4 * fit.standard_errors["effects"][0, 0, 1] == pytest.approx(spreads[1], rel=0.01)
    assert "dose on well -> ill" in fit.summary()
    profile = fit.profile("effects[0,0,1]", [1e-4 * (effect + spreads[1])])
    assert fit.log_likelihood - profile.log_likelihood[0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_the_posterior_matches_a_grid(key, best):
    def log_prior(model):  # flat in the effect, and in the rate at a dose of 50
        return 50 * model.effects[0, 0, 1]

    posterior = jb.sample_posterior(
        key, chain(), observations(TABLE), log_prior=log_prior, fixed=OTHERS
    )
    onsets, effects = (
        centre + spread * np.linspace(-4, 5, 13) for centre, spread in zip(*best, strict=True)
    )
    heights = np.array([[by_scipy(onset, effect) for effect in effects] for onset in onsets])
    weights = np.exp(heights - heights.max())
    effect = posterior.draws["effects"][..., 0, 0, 1]
    onset = posterior.draws["generator"][..., 0, 1] * np.exp(50 * effect)
    for draws, grid, mass in ((onset, onsets, weights.sum(1)), (effect, effects, weights.sum(0))):
        mean = np.average(grid, weights=mass)
        assert (
            np.abs(errors(draws, (mean, np.average((grid - mean) ** 2, weights=mass) ** 0.5))).max()
            < 0.1
        )
    assert "dose on well -> ill" in posterior.summary()


def test_an_effect_that_runs_to_infinity_is_on_the_boundary(key):
    class Treated(jb.JumpProcess):
        rate: float = jb.positive()
        effect: float

        def rates(self, t, u):
            return jnp.array([[0, self.rate * jnp.exp(self.effect * u["treated"])], [0, 0]])

    values, treated = [0, 1] * 6 + [0, 0] * 14, np.arange(40) >= 20
    data = jb.Observations([0, 1] * 20, values, np.arange(40) // 2, covariates={"treated": treated})
    with pytest.warns(jb.AccuracyWarning, match="boundary.*effect"):
        fit = jb.fit(key, Treated(1.0, 0.0), data)
    assert fit.on_boundary == ("effect",) and fit.params["rate"] == pytest.approx(
        -np.log(0.4), rel=1e-3
    )


def test_prevalence_agrees_for_the_true_model_alone():
    data = observations(illness_panel(1500, visits=4))
    shares = jb.jump.prevalence(jb.MarkovChain(ILLNESS, STATES, exact=["dead"]), data, [0, 1, 2])
    np.testing.assert_allclose(shares.expected, [expm(ILLNESS * t)[0] for t in range(3)], atol=1e-6)
    assert np.abs(shares.observed - shares.expected)[:, 2].max() < 2 / 1500**0.5
    assert (
        np.abs(shares.observed[:, 2] - [expm(1.5 * ILLNESS * t)[0, 2] for t in range(3)]).max()
        > 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cav_death", "cav_misc", "fev_hmm"])
def test_the_fits_of_msm(key, shared_data, name):
    reference = json.loads((shared_data / "references-general.json").read_text())["multi_state"][
        name
    ]
    model, data, fixed = reference_case(name, reference, shared_data)
    assert np.less(
        reference_misses(jb.fit(key, model, data, fixed=fixed), reference), (0.01, 0.03)
    ).all()


@pytest.mark.slow
def test_the_command_fits_and_imputes_a_raw_file(command):
    table = illness_panel(400, effect=0.05, slips=SLIPS)
    table.loc[table.index[table["state"] == "ill"][:20], "state"] = "unknown"
    table.loc[table["state"] == "dead", "dose"] = np.nan
    table.loc[table["id"] == 3, "dose"] = np.nan
    table.to_csv("visits.csv", index=False)
    words = "visits.csv --model chain --time time --value state --subject id --covariate dose"
    words += " --allow well:ill,ill:dead,well:dead --exact dead --censored unknown=well,ill"
    words = [*words.split(), "--misclassify", "well:ill,ill:well"]
    code, output, notes = command("fit", *words, "--out", "run")
    assert code == 0 and "hazard ratio" in output and "ill seen as well" in output
    assert f"dropped {(table['id'] == 3).sum()} of {len(table)} rows, of 1 subjects" in notes
    assert "last rows of subjects lack 'dose'" in notes and Path("run/paths.png").exists()
    assert command("impute", *words, "--samples", 20, "--out", "paths")[0] == 0
    store = xarray.open_zarr("paths/paths.zarr", consolidated=False)
    states, same = store.paths.values, pd.Series(store.subject.values).duplicated().to_numpy()[1:]
    np.testing.assert_array_equal(states[:-1][same][..., -1], states[1:][same][..., 0])
    deaths = ((table["state"] == "dead") & (table["id"] != 3)).sum()
    assert ((states[..., -1] == list(store.state.values).index("dead")).sum(0) == deaths).all()
    code, _, notes = command("fit", *words[:-4], "--states", "well,ill,dead")
    assert code == 2 and "line" in notes and "'unknown'" in notes and "of subject" in notes


def test_an_array_with_no_default_is_named_as_the_cause(command):
    illness_panel(20).to_csv("visits.csv", index=False)
    lines = "import jax.numpy as jnp, jaxbridge as jb", "class Steps(jb.JumpProcess):"
    body = (
        "base: jnp.ndarray",
        "states = 'well', 'ill', 'dead'",
        "def rates(self): return jnp.diag(self.base, 1)",
    )
    Path("steps.py").write_text("\n".join(lines) + "".join(f"\n    {line}" for line in body))
    words = "visits.csv --model steps.py:Steps --time time --value state --subject id"
    code, _, notes = command("fit", *words.split())
    assert code == 2 and "needs a default" in notes
