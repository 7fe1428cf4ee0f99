"""Real data and published examples, beside the tools that people use for them."""

import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from changing_cases import heston_log_densities
from hidden_cases import LynxHare, Seal, lynx_hare_data, normal
from multistate_cases import REFERENCES, generator_of, reference_case
from oracle import maximum

import jaxbridge as jb
from surveying import judging, verbs, yardsticks
from surveying.case import Work, add
from surveying.cases.chain import expected_jumps
from surveying.cases.headline import FederalFunds


def references(setting):
    """Fits that were made without this package."""
    return json.loads(setting.file("references-general.json").read_text(encoding="utf-8"))


def reaches(setting, model, data, best, tolerance=0.01, **options):
    return Work(
        lambda: jb.fit(setting.key, model, data, **options).log_likelihood,
        lambda found: {"the maximum": judging.close(found, best, tolerance)},
    )


def federal_funds(is_ours, setting):
    family = FederalFunds(setting)
    if is_ours:
        return verbs.fit(family, method=jb.MaximumLikelihood(closed_form=False))
    start = family.coordinates(family.guess)
    best = family.log_likelihood(maximum(family.log_likelihood, family.params)[0])
    return yardsticks.scipy_fit(family.log_likelihood_at, start, best)


def heston(is_ours, setting):
    best = references(setting)["heston"]["loglik"]
    data = jb.read_observations(
        setting.file("heston.csv"), time="years", value=["log_price", "variance"]
    )

    @np.errstate(all="ignore")
    def by_fourier(vector):
        params = 0.05, *np.exp(vector[:3]), np.tanh(vector[3])
        return np.nan_to_num(heston_log_densities(params, data.values, 1 / 12), nan=-30).sum()

    if is_ours:
        return reaches(
            setting, jb.models.Heston(0.05, 1.0, 0.1, 0.2, 0.0), data, best, 0.5, fixed=["mu"]
        )
    return yardsticks.scipy_fit(by_fourier, [0, np.log(0.1), np.log(0.2), 0], best)


def seal_kalman(data, logs):
    """The two directions share their covariances."""
    (beta, sigma, tau), gaps = np.exp(logs), np.diff(data.times, prepend=data.times[0])
    decay, lost, both = np.exp(-beta * gaps), -np.expm1(-beta * gaps), -np.expm1(-2 * beta * gaps)
    flows = np.array([[1 + 0 * gaps, lost / beta], [0 * gaps, decay]])
    spread, shared = (beta * gaps - 2 * lost + both / 2) / beta**3, lost**2 / (2 * beta**2)
    noises = sigma**2 * np.array([[spread, shared], [shared, both / (2 * beta)]])
    mean, covariance, total = np.zeros((2, 2)), np.diag([100, sigma**2 / (2 * beta)]), 0
    for flow, noise, row in zip(flows.transpose(2, 0, 1), noises.T, data.values, strict=True):
        mean, covariance = flow @ mean, flow @ covariance @ flow.T + noise
        miss, variance = row - mean[0], covariance[0, 0] + tau**2
        total -= miss @ miss / (2 * variance) + np.log(2 * np.pi * variance)
        gain = covariance[:, :1] / variance
        mean, covariance = mean + gain * miss, covariance - gain * covariance[0]
    return total


def seal(is_ours, setting):
    best = references(setting)["fur_seal"]["loglik"]
    data = jb.read_observations(setting.file("fur_seal.csv"), time="hours", value=["x_km", "y_km"])
    if is_ours:
        return reaches(setting, Seal(1.0, 1.0, 1.0), data, best)
    return yardsticks.scipy_fit(partial(seal_kalman, data), np.zeros(3), best)


def pomp_filter(data):
    """1,000 particles, and 64 of Euler's steps in a gap. pypomp reads the arguments' names."""
    import pypomp

    def rinit(theta_, key, covars, t0):
        x = jnp.log(jnp.array([30.0, 5.0])) + 0.5 * jax.random.normal(key, (2,))
        return {"u": x[0], "v": x[1]}

    def rproc(X_, theta_, key, covars, t, dt):
        u, v, noise = X_["u"], X_["v"], theta_["sigma"] * dt**0.5 * jax.random.normal(key, (2,))
        return {
            "u": u + (0.55 - 0.028 * jnp.exp(v)) * dt + noise[0],
            "v": v + (0.024 * jnp.exp(u) - 0.8) * dt + noise[1],
        }

    def dmeas(Y_, X_, theta_, covars, t):
        return normal(Y_["u"], X_["u"], 0.15) + normal(Y_["v"], X_["v"], 0.15)

    model = pypomp.Pomp(
        ys=pd.DataFrame(data.values, data.times - data.times[0], ["u", "v"]),
        theta=pypomp.PompParameters({"sigma": 0.15}),
        statenames=["u", "v"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=64,
    )

    def value(key):
        model.pfilter(J=1000, key=key)
        return np.asarray(model.results_history[-1].logLiks).item()

    return value


def lynx(is_ours, setting):
    truth = references(setting)["lynx_hare"]["loglik"]
    data = lynx_hare_data(setting.file("lynx_hare.csv").parent)
    ours = jax.jit(lambda model, key: jb.log_likelihood(key, model, data))
    value = partial(ours, LynxHare()) if is_ours else pomp_filter(data)
    errors = np.array([value(key) for key in jax.random.split(setting.key, 30)]) - truth
    error = np.mean(errors**2) ** 0.5
    return Work(
        partial(value, setting.key),
        lambda found: {"the value": judging.close(found, truth, 0.1 if is_ours else 2)},
        note=f"error {error:.2g} over 30 keys, compiled beforehand",
    )


def nine_pairs(is_ours, setting):
    """Generator (10) of Baltazar-Larios and Esparza, between all pairs of ends, with the jumps."""
    generator, count = np.array([[-2.0, 1, 1], [0, -10, 10], [4, 1, -5]]), setting.large(20_000)
    truth = expected_jumps(generator, 1.0).sum((0, 1))

    def check(jumps):  # a count of jumps varies less than twice as much as a Poisson one
        tolerance = judging.ERRORS * np.sqrt(2 * truth / count) + 1e-9
        return {"the jumps": judging.close(jumps.reshape(3, 3) / count, truth, tolerance)}

    if is_ours:
        arguments = setting.key, jb.MarkovChain(generator), np.arange(3)[:, None], np.arange(3), 1.0
        return Work(
            lambda: jb.sample_bridges(*arguments, num_samples=count).transitions(),
            lambda jumps: check(np.sum(np.asarray(jumps), (0, 1, 2))),
            9 * count,
        )
    call = f"rNijTRiT_Unif(matrix({count}, 3, 3), 1, Q, P)"
    setup = "P <- expm::expm(Q)"
    return yardsticks.in_r("ctmcd", generator, setup, call, "t(found$NijT)", check, 9 * count)


MSM = {  # the seven rates come first among msm's parameters
    "cav_sex": "covariates=~sex",
    "cav_sex_no24": "covariates=~sex, fixedpars=12",
    "cav_sex_age": "covariates=~sex+age50, fixedpars=12, control=list(fnscale=4000)",
    "cav_pci5": "pci=5",
    "cav_misc": "ematrix=rbind(c(0,.1,0,0), c(.1,0,.1,0), c(0,.1,0,0), 0), obstrue=firstobs",
    "cav_censor": "censor=99, censor.states=1:3",
    "fev_hmm": "hmodel=list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999))",
}


def msm(name, is_ours, setting):
    reference, file = references(setting)["multi_state"][name], setting.file(f"{name[:3]}.csv")
    best, rates = -reference["minus2loglik"] / 2, generator_of(reference["start_rates"])
    if is_ours:
        model, data, held = reference_case(name, reference, file.parent)
        return reaches(setting, model, data, best, fixed=held)
    setup, series = f"d <- read.csv({json.dumps(str(file))})", "fev ~ days, ptnum"
    if name.startswith("cav"):
        setup += "; d$age50 <- d$age - 50; d$firstobs <- as.integer(!duplicated(d$PTNUM))"
        setup += "; d$state[which(d$state == 4)[1:50]] <- 99" * (name == "cav_censor")
        series = "state ~ years, PTNUM"
    call = ", ".join(filter(None, [series, f"d, Q, deathexact={len(rates)}", MSM.get(name)]))

    def check(found):  # at its default tolerance msm stops a little short
        return {"the maximum": judging.close(found, best, 1)}

    return yardsticks.in_r("msm", rates, setup, f"msm({call})", "-found$minus2loglik / 2", check)


def reading(pattern, dialect, is_ours, setting):
    moments = pd.date_range("2000-01-01", periods=1_000_000, freq="min")
    values = setting.random("reading").normal(size=len(moments)).cumsum().round(4)
    table = pd.DataFrame({"date": moments, "x": values})
    table.to_csv("large.csv", index=False, date_format=pattern, **dialect)

    def call():
        if is_ours:
            found = jb.read_observations("large.csv")
            return np.asarray(found.times), np.asarray(found.values)
        found = pd.read_csv("large.csv", parse_dates=["date"], dayfirst=bool(pattern), **dialect)
        return found["date"].to_numpy().astype(np.int64), found["x"].to_numpy()

    def check(found):
        gaps = np.diff(found[0]) / np.diff(found[0]).mean()
        return {
            "a value": judging.close(found[1], values, 1e-9),
            "a gap": judging.close(gaps, 1, 0.01),
        }

    return Work(call, check)


for name, (peer, build) in {
    "federal-funds": ("SciPy", federal_funds),
    "heston": ("SciPy", heston),
    "fur-seal": ("SciPy", seal),
    "lynx-hare": ("pypomp", lynx),
    "nine-pairs": ("ctmcd", nine_pairs),
    **{f"msm/{name}": ("msm", partial(msm, name)) for name in REFERENCES},
    "reading/iso": ("pandas", partial(reading, None, {})),
    "reading/day-first": (
        "pandas",
        partial(reading, "%d.%m.%Y %H:%M", {"sep": ";", "decimal": ","}),
    ),
}.items():
    add(f"peers/{name}", partial(build, True), {peer: partial(build, False)})
