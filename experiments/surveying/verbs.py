"""A call of each verb and its check, for any `Family`."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxbridge as jb
from surveying import judging
from surveying.case import Work
from surveying.judging import ERRORS, close, slopes

IMPUTED = 100  # paths for each interval
HORIZON = 2.0


def staged(form, function, *arguments):
    return functools.partial(function if form == "plain" else eqx.filter_jit(function), *arguments)


def states_law(family, states, truth, effective=None):
    states = family.flatten(np.asarray(states, float))
    return judging.law(states, *truth, effective=effective, least_spread=family.least_spread)


def drawing(family, count, form, draw, states_of, truth):
    """With the form `grad`, also the gradient of the states' mean."""

    def mean(model, key):
        result = draw(model, key)
        return jnp.mean(family.flatten(result.paths[:, states_of], jnp)), result

    def check(answer):
        gradient, result = answer if form == "grad" else (None, answer)
        is_bridge = not isinstance(result, jb.Paths)
        states = family.middle_of(result) if is_bridge else result.paths[:, -1]
        effective = result.stats.effective_sample_size if is_bridge else None
        misses = states_law(family, states, truth(family.guess), effective)
        if form == "grad":
            point = family.coordinates(family.guess)
            expected = slopes(lambda x: np.mean(truth(family.natural(x))[0]), point)
            # One path's slope in a log parameter scatters by about the state's own spread.
            tolerance = np.max(truth(family.guess)[1]) * (1.5 * ERRORS / count**0.5 + 0.02)
            misses["the gradient"] = close(family.slopes_in(gradient), expected, tolerance)
        return misses

    function = eqx.filter_grad(mean, has_aux=True) if form == "grad" else draw
    return Work(staged(form, function, family.model(family.guess), family.key), check, count)


def simulate(family, count, form="plain", **options):
    def draw(model, key):
        start, times = family.ends[0], np.linspace(0, HORIZON, 21)
        return jb.simulate(
            key, model, start, times, num_samples=count, covariates=family.inputs, **options
        )

    return drawing(family, count, form, draw, -1, lambda params: family.free(params, HORIZON))


def sample_bridges(family, count, form="plain", **options):
    def draw(model, key):
        return jb.sample_bridges(
            key, model, *family.ends, 1.0, num_samples=count, covariates=family.inputs, **options
        )

    return drawing(family, count, form, draw, options.get("num_steps", 100) // 2, family.bridge)


def impute(family, form="plain", num_samples=IMPUTED, **options):
    def check(bridges):
        states = family.middle_of(bridges).swapaxes(0, 1)
        return states_law(family, states, family.imputed(), bridges.stats.effective_sample_size)

    function = functools.partial(jb.impute, num_samples=num_samples, **options)
    return Work(staged(form, function, family.key, family.model(family.params), family.data), check)


def log_likelihood(family, form="plain", **options):
    def value(model, key, data):
        found = jb.log_likelihood(key, model, data, with_error=True, **options)
        return found.value, found.monte_carlo_error

    def check(answer):
        (found, error), gradient = answer if form == "grad" else (answer, None)
        truth = family.log_likelihood(family.guess)
        tolerance = family.slack(truth) + ERRORS * min(error, 1)
        misses = {"the value": close(found, truth, tolerance)}
        if form == "grad":
            truth = slopes(family.log_likelihood_at, family.coordinates(family.guess))
            tolerance = np.linalg.norm(truth) * (0.002 if family.is_exact else 0.02)
            tolerance += ERRORS * min(error, 1)
            misses["the gradient"] = close(family.slopes_in(gradient), truth, tolerance)
        return misses

    function = eqx.filter_value_and_grad(value, has_aux=True) if form == "grad" else value
    return Work(staged(form, function, family.model(family.guess), family.key, family.data), check)


def fit_of(family, found):
    """The answer of a fit, from its attributes or from `fit.json`."""
    params, errors = (family.pick(found[name]) for name in ("params", "standard_errors"))
    return params.astype(float), errors.astype(float), found["log_likelihood"], found["converged"]


def fit_misses(family, answer):
    return judging.maximum(family, *answer[:3]) | {"convergence": 0 if answer[3] else np.inf}


def fit(family, form="plain", **options):
    def read(result):
        names = "params", "standard_errors", "log_likelihood", "converged"
        return fit_of(family, {name: getattr(result, name) for name in names})

    model, check = family.model(family.guess), functools.partial(fit_misses, family)
    call = functools.partial(jb.fit, family.key, model, family.data, **options)
    return Work(call, check, read=read, estimates=lambda answer: answer[:2])


def fit_by_em(family, form="plain"):
    return fit(family, method=jb.EM())


def em_step(family, form="plain"):
    """A step must climb, and what it reports of its start must be true."""
    method, point = jb.EM(), family.coordinates(family.guess)
    state = method.init(family.key, family.model(family.guess), family.data)

    def step(key, state, data):
        state, info = method.step(key, state, data)
        return state.model, info

    def check(answer):
        model, info = answer
        before, truth, hessian = judging.expansion(family.log_likelihood_at, point)
        gain = family.log_likelihood(family.params_of(model).astype(float)) - before
        misses = {"the climb": 0 if info.ok and gain > 0 else np.inf}
        if hasattr(info, "log_likelihood"):
            return misses | {"the value": close(info.log_likelihood, before, family.slack(before))}
        tolerance = 0.002 * np.linalg.norm(truth)
        if hasattr(info, "occupation"):  # Fisher's identity
            rates = family.fields(family.guess)["generator"]
            score = family.pick({"generator": info.transitions - rates * info.occupation[:, None]})
        else:  # its Monte Carlo error is believed up to the scatter that other data would give
            variance = np.minimum(np.diag(info.score_covariance), np.abs(np.diag(hessian)))
            score, tolerance = info.score, 10 * tolerance + ERRORS * np.sqrt(variance)
        return misses | {"the score": close(score, truth, tolerance)}

    return Work(staged(form, step, family.key, state, family.data), check)


def sample_posterior(family, form="plain"):
    def read(found):
        return family.pick(found.draws), family.pick(found.effective_sample_size)

    def check(answer):
        draws = family.coordinates(answer[0]).reshape(-1, len(family.params))
        return judging.posterior(family.log_posterior_at, draws, answer[1], family.random)

    arguments = family.key, family.model(family.guess), family.data, family.prior()
    return Work(lambda: jb.sample_posterior(*arguments, num_draws=500), check, read=read)


def forecast(family, count, form="plain"):
    arguments = family.key, family.model(family.params), family.data, np.linspace(0.1, HORIZON, 20)
    return Work(
        lambda: jb.forecast(*arguments, num_samples=count, subject=family.subject).paths,
        lambda paths: states_law(family, paths[:, -1], family.ahead(HORIZON)),
    )


def residuals(family, form="plain"):
    def check(found):
        lower, upper = family.uniforms()
        first = np.reshape(found, (len(lower), -1))[:, 0]  # later columns depend on a regression
        errors = first - np.clip(first, lower, upper)
        # A residual may be a rank among 1,000 draws, whose standard error is at most 0.016.
        return {"a residual": close(errors, 0, 0.1), "their size": np.mean(errors**2) ** 0.5 / 0.02}

    arguments = family.key, family.model(family.params), family.data
    return Work(staged(form, jb.residuals, *arguments), check)
