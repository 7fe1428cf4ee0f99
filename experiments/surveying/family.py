"""A family is a model with seeded parameters and data, and what is true of them."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from zoo.tolerances import VALUE

import jaxbridge as jb


class Family:
    """Subclasses give `equation` and `nominal`, and these in NumPy, as far as their cases need.

    draw(rows): sets `times` and `values`, and any `subjects` and `covariates`.
    log_likelihood(params).
    free(params, duration), bridge(params): the mean and the standard deviation of a path that left
        `ends[0]`, at its end, and of a bridge between the `ends` over time 1, at its middle.
    imputed(), ahead(duration): those at the middle of each interval, and after the last row.
    uniforms(): the least and the greatest value of each residual.

    Means and standard deviations are of `flatten(state)`.
    """

    equation: type
    nominal: dict  # typical parameters, by a field's name, or by a name and an index in a tuple
    real = ()  # the names of those that need not be positive
    is_exact = False  # whether the likelihood has no error but rounding
    least_spread = 0.0
    inputs = None  # the covariates of calls that have no data
    subjects = covariates = subject = None  # `subject` is the one to forecast
    config, data_config = {}, {}  # further keys for every job, and for those that read data

    def __init__(self, setting, rows=200):
        self.key, self.random = setting.key, setting.random(type(self).__name__)
        self.places = [name if isinstance(name, tuple) else (name,) for name in self.nominal]
        self.positive = np.array([place[0] not in self.real for place in self.places])
        self.params = self.varied(list(self.nominal.values()))
        # Where searches start, and where slopes are taken, since they vanish at the maximum.
        self.guess = self.params * self.random.choice([0.8, 1.25], len(self.params))
        self.draw(rows)

    def varied(self, values):
        return values * np.exp(self.random.uniform(-0.2, 0.2, np.shape(values)))

    def fields(self, params):
        return dict(zip(self.nominal, params, strict=True))

    def model(self, params):
        return self.equation(**self.fields(params))

    def field(self, model, name):
        return getattr(model, name)

    def pick(self, arrays, xp=np):
        """The free parameters from arrays by name, on the last axis."""
        return xp.stack([xp.asarray(arrays[name])[..., *index] for name, *index in self.places], -1)

    def params_of(self, model, xp=np):
        return self.pick({name: self.field(model, name) for name, *_ in self.places}, xp)

    def slopes_in(self, gradient):
        """From a gradient in a model's fields, by the chain rule, to one in `coordinates`."""
        before = self.fields(self.guess)
        return self.stretch(self.guess) * [
            sum(np.vdot(self.field(gradient, name), after[name] - before[name]) for name in before)
            for after in map(self.fields, self.guess + np.eye(len(self.guess)))
        ]

    def coordinates(self, params):
        params = np.asarray(params, float)
        return np.where(self.positive, np.log(np.abs(params)), params)

    def natural(self, coordinates):
        return np.where(self.positive, np.exp(coordinates), coordinates)

    def stretch(self, params):
        """The slope of each parameter in its coordinate."""
        return np.where(self.positive, params, 1)

    def log_likelihood_at(self, coordinates):
        return self.log_likelihood(self.natural(coordinates))

    def slack(self, value):
        """How far off a log-likelihood may be, besides its Monte Carlo error."""
        return (0.01 if self.is_exact else VALUE) + 2e-6 * abs(value)

    def prior(self):
        """Gamma of shape 4 and rate 5 if positive, and else standard normal."""

        def log_prior(model):
            params = self.params_of(model, jnp)
            positive = stats.gamma.logpdf(params[self.positive], 4, scale=1 / 5)
            return positive.sum() + stats.norm.logpdf(params[~self.positive]).sum()

        return log_prior

    def log_posterior_at(self, coordinates):
        prior = 4 * coordinates - 5 * self.natural(coordinates), -(coordinates**2) / 2
        return self.log_likelihood_at(coordinates) + np.where(self.positive, *prior).sum()

    @functools.cached_property
    def data(self):
        return jb.Observations(self.times, self.values, self.subjects, covariates=self.covariates)

    def flatten(self, states, xp=np):
        return states

    def middle(self, paths, times):
        """The states at half time, from bridges whose steps are on the axis of the `times`."""
        before = (slice(None),) * np.ndim(times)
        return np.asarray(paths[*before, paths.shape[len(before)] // 2])

    def middle_of(self, bridges):
        return self.middle(bridges.paths, bridges.times)
