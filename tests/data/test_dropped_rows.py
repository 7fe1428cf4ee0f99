"""Dropping a row changes the meaning of no other."""

import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck(0.5, 5.0, 2.0)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "rows.csv").write_text(content.replace("|", "\n") + "\n")
        return jb.read_observations(path, **options)

    return read


def law_of_totals(weeks, kappa=0.5, mu=5.0, sigma=2.0, tau=0.5):
    """Of the integrals of a stationary OU process over the unit of time before each week."""
    lags, size = np.abs(np.subtract.outer(weeks, weeks)), sigma**2 / kappa**3
    apart = size * (np.cosh(kappa) - 1) * np.exp(-kappa * lags)
    covariance = np.where(lags == 0, size * (kappa + np.expm1(-kappa)) + tau**2, apart)
    return stats.multivariate_normal(np.full(len(weeks), mu), covariance)


def totals(count, blanks, blank=""):
    weeks = np.delete(np.arange(count), blanks)
    values = law_of_totals(weeks).rvs(random_state=1).round(3)
    cells = dict(zip(weeks, values, strict=True))
    rows = (f"{week},{cells.get(week, blank)}" for week in range(count))
    return "|".join(["week,total", *rows]), weeks, values


@pytest.mark.parametrize(
    ("blanks", "blank", "options"),
    [
        ([5], "", {}),
        ([0, 2], "NA", {}),
        ([1, 11], "-9999", {"missing": [-9999]}),
        ([4, 5], ".", {"dt": 1}),
    ],
)
def test_a_total_covers_only_the_time_since_a_blank_one(read, key, blanks, blank, options):
    text, weeks, values = totals(12, blanks, blank)
    data = read(text + "|Source: our ledger of 2031," * (not options), value="total", **options)
    assert data.times.tolist() == weeks.tolist()
    found = jb.log_likelihood(key, jb.Integrated(OU, 0.5), pickle.loads(pickle.dumps(data)))
    assert found == pytest.approx(law_of_totals(weeks).logpdf(values), abs=1e-3)
    joined = jb.log_likelihood(key, jb.Integrated(OU, 0.5), jb.Observations(weeks, values))
    assert abs(joined - found) > 0.1


def test_where_rows_cannot_be_put_back_the_call_is_refused(read, key):
    text, model = totals(12, [5])[0], jb.Integrated(OU, 0.5)
    data = read(text)
    for call in (
        lambda: jb.impute(key, model, data, num_samples=2),
        lambda: jb.residuals(key, model, data),
        lambda: jax.jit(jb.log_likelihood)(key, model, data),
        lambda: jb.log_likelihood(key, model, eqx.tree_at(lambda x: x.times, data, 2 * data.times)),
    ):
        with pytest.raises(ValueError, match=r"each integral reaches back.*allow_missing=True"):
            call()
    with pytest.raises(ValueError, match="cannot be put back: line 7: 'five'"):
        jb.log_likelihood(key, model, read(text.replace("|5,", "|five,")))
    assert jb.impute(key, OU, data, num_samples=2).paths.shape[0] == len(data.durations)


def test_a_fit_with_a_blank_total_by_the_command_and_in_python(command, tmp_path, key):
    text, weeks, values = totals(120, [60])
    (tmp_path / "weeks.csv").write_text(text.replace("|", "\n"))

    def depth(x):
        return -law_of_totals(weeks, np.exp(x[0]), x[1], *np.exp(x[2:])).logpdf(values)

    sigma = np.exp(minimize(depth, [-0.7, 5, 0.7, -0.7]).x[2])
    words = ["weeks.csv", "--model", "ou", "--observed", "integrated"]
    record = json.loads(command("fit", *words, "--json")[1])
    fit = jb.fit(key, jb.Integrated(OU, 0.5), jb.read_observations("weeks.csv"))
    assert [record["params"]["sigma"], fit.params["sigma"]] == pytest.approx([sigma] * 2, rel=0.01)


class Infused(jb.Diffusion):
    gain: float

    def drift(self, x, t, u):
        return self.gain * u["rate"] - x

    def diffusion(self, x):
        return 0.5


def test_a_covariate_changes_on_a_row_with_no_value(read, key):
    data = read("t,y,rate|3,1.1,0|2.5,,|2,,0|1,,4|0,0.2,0|-1,,9|4,0.3,0|5,,7", covariates="rate")
    means = np.array([0.2 * np.exp(-3) + 4 * (np.exp(-1) - np.exp(-2)), 1.1 * np.exp(-1)])
    spreads = 0.5 * np.sqrt(-np.expm1(-2 * np.array([3, 1])) / 2)
    right = stats.norm.logpdf([1.1, 0.3], means, spreads).sum()
    assert jb.log_likelihood(key, Infused(1.0), data) == pytest.approx(right, abs=1e-3)
    unchanged = read("t,y,rate|0,0.2,0|1,,0|3,1.1,4|4,0.3,4", covariates="rate")
    assert jb.impute(key, Infused(1.0), unchanged, num_samples=2).paths.shape[0] == 2


class Released(jb.Diffusion):
    sigma: float

    def drift(self, x):
        return 0.0

    def diffusion(self, x):
        return self.sigma

    def initial(self):
        return 0.0, 0.0


def test_a_hidden_process_starts_at_a_blank_first_row(read, key):
    found = jb.log_likelihood(key, jb.Noisy(Released(1.0), 0.5), read("t,y|0,|4,1.5|5,2.5"))
    right = stats.multivariate_normal([0, 0], [[4.25, 4], [4, 5.25]]).logpdf([1.5, 2.5])
    assert found == pytest.approx(right, abs=1e-4)


RATES = np.array([[-1.0, 1.0], [2.0, -2.0]])
CHAIN = {"states": True, "covariates": "u", "value": "s"}


@pytest.mark.parametrize("allow_missing", [False, True])
def test_a_chains_covariate_changes_on_a_row_with_no_state(read, key, allow_missing):
    model = jb.MarkovChain(RATES, ["a", "b"], covariates=["u"], effects=[[[0, 1.0], [0, 0]]])
    data = read("t,s,u|0,a,0|0.2,NA,1|0.6,b,0", allow_missing=allow_missing, **CHAIN)
    right = (expm(0.2 * RATES) @ expm(0.4 * RATES * [[np.e], [1]]))[0, 1]
    assert jnp.exp(jb.log_likelihood(key, model, data)) == pytest.approx(right, rel=1e-5)


def test_a_dated_jump_that_lacks_a_covariate_is_not_lost(read, key):
    model = jb.MarkovChain(RATES, ["a", "b"], covariates=["u"], exact="all")
    data = read("t,s,u|0,a,0|1,b,NA|1.5,a,0|4,a,1", **CHAIN)
    assert len(data) == 3
    assert jb.log_likelihood(key, model, data) == pytest.approx(np.log(1 * 2) - 3.5 - 2 * 0.5)
    with pytest.raises(ValueError, match="exact state 'b'"):
        jb.jump.decode(model, data)
