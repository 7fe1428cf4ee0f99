"""Ordinary calls that have been slow. Some take minutes, so the short form leaves them out."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from multistate_cases import generator_of
from scipy import interpolate, linalg, stats

import jaxbridge as jb
from surveying import equations, judging, verbs
from surveying.case import Work, add
from surveying.cases.chain import Chain
from surveying.cases.scalar import ClosedForm, CoxIngersollRoss, Hyperbolic
from surveying.family import Family
from surveying.grid import fixed
from surveying.truths.filtered import Hidden
from surveying.truths.planar import Planar, euler_series
from surveying.truths.spectral import run_chain


class Counts(Hidden):
    """Poisson counts of a population that grows logistically."""

    nominal, real, box, gap = dict(kappa=0.4, mu=3.0, sigma=0.3), ("mu",), (-1.5, 5), 1.0

    class equation(jb.Diffusion):
        kappa: float = jb.positive()
        mu: float
        sigma: float = jb.positive()

        def drift(self, x):
            return self.kappa * (1 - jnp.exp(x - self.mu))

        def diffusion(self, x):
            return self.sigma

        def log_observation(self, y, x):
            return jax_stats.poisson.logpmf(y, jnp.exp(x))

    def potential(self, params, z):
        return params[0] * (np.exp(z - params[1]) - z)

    def observe(self, states):
        return self.random.poisson(np.exp(states))

    def evidence(self, params, values, states):
        return stats.poisson.pmf(values, np.exp(states))


class Alleles(Family):
    """Samples of 20 from a Wright–Fisher model. The truth is a chain whose ends absorb."""

    nominal, real, grid = dict(selection=8.0, first=0.2), ("selection",), np.linspace(0, 1, 401)

    class equation(jb.Diffusion):
        selection: float
        first: float = jb.bounded(0, 1)
        domain = (0.0, 1.0)

        def drift(self, x):
            return self.selection * x * (1 - x)

        def diffusion(self, x):
            return jnp.sqrt(x * (1 - x))

        def initial(self):
            return self.first, 0.0

        def log_observation(self, y, x):
            return jax_stats.binom.logpmf(y, 20, x)

    def step(self, params):
        up, down = (
            self.grid * (1 - self.grid) * (8e4 + side * 200 * params[0]) for side in (1, -1)
        )
        return linalg.expm(0.1 * generator_of(np.diag(up[:-1], 1) + np.diag(down[1:], -1))).clip(0)

    def draw(self, rows):
        cells = run_chain(self.random, round(400 * self.params[1]), self.step(self.params), rows)
        self.times, self.values = np.arange(rows) / 10, self.random.binomial(20, self.grid[cells])

    def log_likelihood(self, params):
        step, later = self.step(params), np.ones(401)
        for count in self.values[:0:-1]:
            later = step @ (later * stats.binom.pmf(count, 20, self.grid))
        first = stats.binom.logpmf(self.values[0], 20, params[1])
        return first + np.log(interpolate.CubicSpline(self.grid, later)(params[1]))


class LongGap(Hyperbolic):
    def draw(self, rows):
        super().draw(rows)
        self.times[rows // 2 :] += 100


class Sticky(CoxIngersollRoss):
    nominal, ends = dict(kappa=0.5, mu=0.04, sigma=0.4), (0.02, 0.03)

    def draw(self, rows):
        super().draw(rows)
        self.guess = self.params  # at which bridges are drawn; less noise would not be sticky


def series_side_by_side(count, rows, setting):
    """The gradient for each of many series, which have means of their own, by `vmap`."""

    class Series(ClosedForm):
        equation, is_warped, is_exact = equations.WarpedLinear, True, False

    members = [Series(setting._replace(seed=setting.seed + 1000 * n), rows) for n in range(count)]
    times = members[0].times
    for member in members:  # each keeps its values, at the times of the first
        member.intervals = member.intervals[0], *members[0].intervals[1:]

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def slopes(params, values):
        model, data = Series.equation(*params), jb.Observations(times, values)
        return jb.log_likelihood(setting.key, model, data, num_steps=8)

    def check(answer):
        values = [member.log_likelihood(member.guess) for member in members]
        truth = np.array(
            [judging.slopes(member.log_likelihood, member.guess) for member in members]
        )
        return {
            "a value": judging.close(answer[0], values, 0.01),
            "a gradient": judging.close(answer[1], truth, 0.002 * np.abs(truth).max()),
        }

    arguments = np.array([m.guess for m in members]), np.array([m.values for m in members])
    return Work(partial(slopes, *arguments), check)


def neuron_drift(a, b, x, xp):
    return xp.array([a * (x[0] - x[0] ** 3 - x[1]), 1.5 * x[0] - x[1] + b])


class Neuron(Planar):
    nominal, real, reach = dict(a=2.0, b=0.3, first=0.5, second=0.3), ("b",), 2.3

    class equation(jb.VectorDiffusion):
        a: float = jb.positive()
        b: float
        first: float = jb.positive()
        second: float = jb.positive()

        def drift(self, x):
            return neuron_drift(self.a, self.b, x, jnp)

        def diffusion(self, x):
            return jnp.array([self.first, self.second])

    def drift(self, params, x):
        return neuron_drift(*params[:2], x, np)

    def noise(self, params):
        return params[2:4]


class HiddenNeuron(Neuron):
    """Only its first coordinate is seen, with an error."""

    nominal, size = Neuron.nominal | {"tau": 0.15}, 56

    class equation(Neuron.equation):
        tau: float = jb.positive()

        def initial(self):
            return jnp.zeros(2), 0.5

        def log_observation(self, y, x):
            return jax_stats.norm.logpdf(y, x[0], self.tau)

    def draw(self, rows):
        super().draw(rows)
        self.values = self.random.normal(self.values[:, 0], self.params[4])

    def log_likelihood(self, params):
        law, total = np.outer(*[stats.norm.pdf(self.axis, 0, 0.5) * self.width] * 2), 0
        for row, value in enumerate(self.values):
            law = self.moved(params, law, self.gap) if row else law
            law = law * stats.norm.pdf(value, self.axis, params[4])[:, None]
            total, law = total + np.log(law.sum()), law / law.sum()
        return total


class Neural(Neuron):
    """A network, to which two parameters are added so that the gradient can be checked."""

    nominal, real = dict(a=0.1, b=0.1), ("a", "b")

    class equation(jb.VectorDiffusion):
        layers: list
        a: float
        b: float

        def drift(self, x):
            return Neural.network(self.layers, jnp.array([self.a, self.b]), x, jnp)

        def diffusion(self, x):
            return jnp.array([0.5, 0.3])

    @staticmethod
    def network(layers, shift, x, xp):
        hidden = xp.tanh(xp.tanh(x @ layers[0]) @ layers[1])
        return hidden @ layers[2] + shift - x

    def draw(self, rows):
        shapes = (2, 16), (16, 16), (16, 2)
        self.layers = [self.random.normal(0, 0.2, shape) for shape in shapes]
        super().draw(rows)

    def model(self, params):
        return self.equation([jnp.asarray(layer) for layer in self.layers], *params)

    def drift(self, params, x):
        return self.network(self.layers, params, x.T, np).T

    def noise(self, params):
        return np.array([0.5, 0.3])


def ring_drift(pull, turn, x, xp):
    return pull * (1 - x[0] ** 2 - x[1] ** 2) * x + turn * xp.array([-x[1], x[0]])


class Ring(Planar):
    nominal, reach, ends = dict(pull=6.0, turn=0.25, sigma=0.8), 2.2, ([0.0, 1.0], [0.0, -1.0])

    class equation(jb.VectorDiffusion):
        pull: float
        turn: float
        sigma: float

        def drift(self, x):
            return ring_drift(self.pull, self.turn, x, jnp)

        def diffusion(self, x):
            return self.sigma * jnp.ones(2)

    def drift(self, params, x):
        return ring_drift(*params[:2], x, np)

    def noise(self, params):
        return np.full(2, params[2])


def routes(setting, model, ends, duration, truth, **tolerance):
    def check(bridges):
        effective = bridges.stats.effective_sample_size
        return judging.law(bridges.paths[:, 50], *truth(), effective=effective, **tolerance)

    return Work(
        partial(jb.sample_bridges, setting.key, model, *ends, duration, num_samples=1000), check
    )


def ring(setting):
    family = Ring(setting, 1)
    return routes(
        setting, family.model(family.params), family.ends, 3.0, partial(family.middle_law, 3.0)
    )


def lorenz(setting):
    """The truth is from the free paths that end nearest to a typical end, so it is rough."""
    random = setting.random("lorenz")
    noise, start = random.uniform(2.5, 3.5), [1.5, -1.5, 25.0]

    def drift(x):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    starts = np.repeat(np.array(start)[:, None], 50_000, 1)
    _, middles, ends = euler_series(random, drift, noise, starts, 0.5, 3, 1000).swapaxes(1, 2)
    end = ends[np.linalg.norm(ends - [-2.8, -5, 20.5], axis=1).argmin()]
    near = middles[np.linalg.norm(ends - end, axis=1).argsort()[:200]]
    model = jb.models.Lorenz63(noise=noise)
    return routes(setting, model, (start, end), 1.0, lambda: (near.mean(0), near.std(0)), bias=0.3)


class Prices(Family):
    """Heston's model with only its prices seen. The truth is a filter of the variance's paths."""

    nominal = dict(mu=0.05, kappa=4.0, theta=0.04, xi=0.45, rho=-0.6)
    real = ("mu", "rho")

    class equation(jb.models.Heston):
        def initial(self):
            return jnp.array([0.0, 0.04]), jnp.array([1.0, 0.0])

    def day(self, params, variance, random):
        """The next variance, and the mean and the spread of the return given its path."""
        (mu, kappa, theta, xi, rho), step, mean, total = params, 1 / 252 / 8, 0, 0
        for _ in range(8):
            normal = random.normal(size=np.shape(variance))
            shock = (variance * step) ** 0.5 * normal + xi * step * (normal**2 - 1) / 4
            mean, total = mean + (mu - variance / 2) * step + rho * shock, total + variance * step
            variance = np.abs(variance + kappa * (theta - variance) * step + xi * shock)
        return variance, mean, ((1 - rho**2) * total) ** 0.5

    def draw(self, rows):
        variance, returns = 0.04, [0.0]
        for _ in range(rows - 1):
            variance, *law = self.day(self.params, variance, self.random)
            returns.append(self.random.normal(*law))
        self.times, self.prices = np.arange(rows) / 252, np.cumsum(returns).round(7)
        values = np.c_[self.prices, np.full(rows, np.nan)]
        self.data = jb.Observations(self.times, values, allow_missing=True)

    def log_likelihood(self, params):
        variances, total = np.full(100_000, 0.04), 0
        for change in np.diff(self.prices):
            variances, *law = self.day(params, variances, self.random)
            weights = stats.norm.pdf(change, *law)
            total += np.log(weights.mean())
            variances = self.random.choice(variances, len(weights), p=weights / weights.sum())
        return total


class BirthDeath(Chain):
    nominal, grid, visits = dict(birth=0.6, death=1.0, arrival=20.0), np.arange(200), 100
    fields, ends = Family.fields, (50, 50)

    class equation(jb.JumpProcess):
        birth: float = jb.positive()
        death: float = jb.positive()
        arrival: float = jb.positive()
        states = tuple(map(str, range(200)))

        def rates(self):
            return BirthDeath.rates(self.birth, self.death, self.arrival, jnp)

    @staticmethod
    def rates(birth, death, arrival, xp):
        size = np.arange(200)
        return xp.diag(birth * size[:-1] + arrival, 1) + xp.diag(death * size[1:], -1)

    def generator(self, params, exposed=0):
        return generator_of(self.rates(*params, np))

    def gaps_of(self, rows):
        return np.ones((rows - 1, 1))


class Yearly(Hyperbolic):
    gap = 1.0


class Daily(CoxIngersollRoss):
    nominal, gap = dict(kappa=1.0, mu=5.0, sigma=0.5), 1 / 250


likelihood = verbs.log_likelihood
for name, build in {
    "hidden-counts-fit": fixed(Counts, verbs.fit, 200),
    "allele-counts-fit": fixed(Alleles, verbs.fit, 10),
    "likelihood-of-2000-rows": fixed(Yearly, likelihood, 2000),
    "likelihood-of-20000-rows": fixed(Yearly, likelihood, 20_000),
    "likelihood-of-200000-rows": fixed(Yearly, likelihood, 200_000),
    "fit-to-160000-days": fixed(
        Daily, verbs.fit, 160_000, method=jb.MaximumLikelihood(closed_form=False)
    ),
    "likelihood-with-a-long-gap": fixed(LongGap, likelihood, 500),
    "likelihood-with-no-long-gap": fixed(Hyperbolic, likelihood, 500),
    "cir-gradient": fixed(CoxIngersollRoss, likelihood, 100, form="grad", closed_form=False),
    "vmap-of-gradients": lambda setting: series_side_by_side(setting.large(20), 100, setting),
    "sticky-bridges": fixed(Sticky, verbs.sample_bridges, 100_000),
    "neuron-fit": fixed(Neuron, verbs.fit, 201),
    "hidden-neuron-fit": fixed(HiddenNeuron, verbs.fit, 201),
    "prices-likelihood": fixed(Prices, likelihood, 251),
    "ring-bridges": ring,
    "lorenz-bridges": lorenz,
    "neuron-gradient": fixed(Neuron, likelihood, 50, form="grad"),
    "neural-gradient": fixed(
        Neural, likelihood, 65, form="grad", num_steps=8, intervals=np.arange(64)
    ),
    "subjects-gradient": partial(series_side_by_side, 10, 20),
    "birth-death-likelihood": fixed(BirthDeath, likelihood, 100),
}.items():
    add(f"slow/{name}", build)
