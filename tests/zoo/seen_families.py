"""Hidden scalar states: each family is a process and a law by which it is seen.

The truth is a filter in NumPy on a fine grid of the state in plain units, z. Its steps are normal
laws, or those of a birth–death chain.
"""

import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hidden_cases import moments, normal, states_at_rows
from jax.scipy import stats as densities
from oracle import BirthDeath
from scipy import linalg, special, stats

import jaxbridge as jb
from zoo.tolerances import DOUBTFUL_ERROR, ESTIMATE, GRADIENT, LAW, VALUE
from zoo.wider_families import Base

NAMES = "kappa", "mu", "sigma", "tau"
ROWS, ROWS_OF_A_FIT, DRAWS = 40, 150, 4000


class Law(NamedTuple):
    log_observation: object  # of y, z and tau, as a user would write it
    density: object  # the same by SciPy, and not its log
    draw: object  # of a generator, z and tau
    taus: tuple = (0.05, 0.5)


LAWS = {
    "normal": Law(normal, stats.norm.pdf, lambda g, z, tau: g.normal(z, tau), (0.04, 1.0)),
    "censored": Law(
        lambda y, z, tau: jnp.where(y <= 0, densities.norm.logcdf(-z / tau), normal(y, z, tau)),
        lambda y, z, tau: np.where(y <= 0, special.ndtr(-z / tau), stats.norm.pdf(y, z, tau)),
        lambda g, z, tau: np.maximum(g.normal(z, tau), 0),
    ),
    "rounded": Law(
        lambda y, z, tau: jnp.where(jnp.abs(y - z) <= 0.5, 0.0, -jnp.inf),
        lambda y, z, tau: 1.0 * (np.round(z) == y),
        lambda g, z, tau: np.round(z),
    ),
    "wrapped": Law(
        lambda y, z, tau: densities.vonmises.logpdf(y - z, tau**-2),
        lambda y, z, tau: stats.vonmises.pdf(y - z, tau**-2),
        lambda g, z, tau: g.vonmises(z, tau**-2),
        (0.1, 0.6),
    ),
    "heavy": Law(
        lambda y, z, tau: densities.t.logpdf(y, 2.0, z, tau),
        lambda y, z, tau: stats.t.pdf(y, 2, z, tau),
        lambda g, z, tau: z + tau * g.standard_t(2, len(z)),
    ),
    "squared": Law(
        lambda y, z, tau: normal(y, z**2, tau),
        lambda y, z, tau: stats.norm.pdf(y, z**2, tau),
        lambda g, z, tau: g.normal(z**2, tau),
        (0.3, 1.0),
    ),
    "dry": Law(  # a point mass at zero, and else a positive amount
        lambda y, z, tau: jnp.where(
            y == 0,
            jax.nn.log_sigmoid(-2 * z),
            jax.nn.log_sigmoid(2 * z)
            + densities.gamma.logpdf(y + (y == 0), 1 / tau, scale=jnp.exp(z) * tau),
        ),
        lambda y, z, tau: np.where(
            y == 0,
            special.expit(-2 * z),
            special.expit(2 * z) * stats.gamma.pdf(y + (y == 0), 1 / tau, scale=np.exp(z) * tau),
        ),
        lambda g, z, tau: (
            (g.random(len(z)) < special.expit(2 * z)) * g.gamma(1 / tau, np.exp(z) * tau)
        ),
        (0.05, 0.2),
    ),
    "counted": Law(
        lambda y, z, tau: densities.poisson.logpmf(y, z / tau),
        lambda y, z, tau: stats.poisson.pmf(y, z / tau),
        lambda g, z, tau: g.poisson(z / tau),
        (0.01, 0.1),
    ),
    "sampled": Law(
        lambda y, z, tau: densities.binom.logpmf(y, 40, z),
        lambda y, z, tau: stats.binom.pmf(y, 40, z),
        lambda g, z, tau: g.binomial(40, z),
    ),
}


class Reverting(jb.Diffusion):
    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()
    tau: float = jb.positive()
    unit: float = jb.positive()
    clock: float = jb.positive()

    def drift(self, x):
        return self.kappa * (self.mu - x)

    def diffusion(self, x):
        return self.sigma

    def plain(self, x):
        return x / self.unit


class Growing(Reverting):
    domain = (0.0, np.inf)

    def drift(self, x):
        return x * (self.kappa * (self.mu - self.plain(x)) + self.sigma**2 / 2)

    def diffusion(self, x):
        return self.sigma * x

    def plain(self, x):
        return jnp.log(x / self.unit)


class Seasonal(Reverting):
    def drift(self, x, t):
        return self.kappa * (self.mu + self.unit * jnp.sin(np.pi / 2 * t / self.clock) - x)

    def initial(self):
        return self.mu, 0.5 * self.unit


class Walking(Reverting):
    def drift(self, x):
        return self.mu / self.clock / 100 + 0 * x

    def initial(self):
        return 0.0, self.unit


class Wells(Reverting):
    def drift(self, x):
        return self.kappa * (self.mu + x - x * self.plain(x) ** 2)


class Root(Reverting):
    domain = (0.0, np.inf)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x * self.unit)


class Allele(Reverting):
    domain = (0.0, 1.0)

    def drift(self, x):
        return self.mu / self.clock * x * (1 - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x * (1 - x))

    def initial(self):
        return 0.4, 0.0


@functools.cache
def seen_by(process, law):
    def log_observation(self, y, x):
        return LAWS[law].log_observation(y, self.plain(x), self.tau)

    return type(
        f"{law.title()}{process.__name__}", (process,), {"log_observation": log_observation}
    )


class OnALine(Base):
    """Half the cases have uneven gaps, and a tenth of their values missing."""

    verbs = ("log_likelihood", "fit", "impute")
    process, law, free = Reverting, "normal", NAMES[:3]
    grid = 0.02 * np.arange(-399.5, 400)

    def __str__(self):
        return f"{self.parameters.round(4)}, in units of {self.unit:.3g} and {self.clock:.3g}"

    def typical(self):
        kappa, spread = self.between(0.1, 0.7), self.between(0.6, 1.2)
        return kappa, self.generator.uniform(0.3, 1), spread * (2 * kappa) ** 0.5

    def choose(self):
        self.parameters = np.array([*self.typical(), self.between(*LAWS[self.law].taus)])
        self.is_uneven = self.generator.random() < 0.5
        self.observe(ROWS)

    @property
    def units(self):
        return np.array([1 / self.clock, self.unit, self.unit / self.clock**0.5, 1])

    def model_at(self, parameters):
        return seen_by(self.process, self.law)(*parameters * self.units, self.unit, self.clock)

    def base(self, x):
        return x / self.unit

    def spacing(self, count):
        return self.generator.choice([0.5, 1, 3] if self.is_uneven else [1], count - 1)

    def observe(self, count):
        self.gaps, cells = self.spacing(count), []
        law, steps = self.chances(self.parameters)
        for step in [*steps, steps[0]]:
            cells.append(self.generator.choice(len(law), p=law / law.sum()))
            law = step[cells[-1]]
        values = LAWS[self.law].draw(self.generator, self.grid[cells], self.parameters[3])
        is_missing = self.is_uneven & (self.generator.random(count) < 0.1)
        self.values = np.where(is_missing, np.nan, values)
        times = self.clock * np.append(0, self.gaps.cumsum())
        self.data = jb.Observations(times, self.values, allow_missing=True)
        self.model = self.model_at(self.parameters)

    def normal(self, mean, spread):
        return stats.norm.pdf(self.grid, np.c_[mean], spread) * (self.grid[1] - self.grid[0])

    def first(self, kappa, mu, sigma):
        return self.normal(mu, sigma / (2 * kappa) ** 0.5)[0]

    def step(self, gap, kappa, mu, sigma):
        decay = np.exp(-kappa * gap)
        return self.normal(
            mu + decay * (self.grid - mu), sigma * ((1 - decay**2) / 2 / kappa) ** 0.5
        )

    def chances(self, parameters):
        steps = {gap: self.step(gap, *parameters[:3]) for gap in set(self.gaps)}
        return self.first(*parameters[:3]), [steps[gap] for gap in self.gaps]

    def passes(self, parameters):
        """The log-likelihood, and what smoothing needs."""
        (law, steps), total, laws = self.chances(parameters), 0.0, []
        values = np.c_[np.nan_to_num(self.values)]
        evidence = LAWS[self.law].density(values, self.grid, parameters[3])
        evidence[np.isnan(self.values)] = 1
        for row, step in zip(evidence, [None, *steps], strict=True):
            law = (law if step is None else law @ step) * row
            total += np.log(law.sum())
            laws.append(law := law / law.sum())
        return total, laws, steps, evidence

    @property
    def truth(self):
        return self.passes(self.parameters)[0]

    @property
    def smoothed(self):
        (_, laws, steps, evidence), ahead = self.passes(self.parameters), [np.ones(len(self.grid))]
        for step, row in zip(steps[::-1], evidence[:0:-1], strict=True):
            ahead.append((later := step @ (row * ahead[-1])) / later.max())
        chances = np.array(laws) * ahead[::-1]
        return chances / chances.sum(1, keepdims=True)

    def slopes(self, parameters, count=4):
        steps = 1e-4 * np.eye(4)[:count]
        return (
            np.array(
                [
                    self.passes(parameters + step)[0] - self.passes(parameters - step)[0]
                    for step in steps
                ]
            )
            / 2e-4
        )


class Positive(OnALine):
    process = Growing

    @property
    def units(self):
        return np.array([1 / self.clock, 1, self.clock**-0.5, 1])

    def base(self, x):
        return np.log(x / self.unit)


class InSeason(OnALine):
    process = Seasonal

    def spacing(self, count):
        return np.ones(count - 1)

    def chances(self, parameters):
        (kappa, mu, sigma, _), pace = parameters, np.pi / 2
        turns = pace * np.arange(5)
        wave = kappa * (kappa * np.sin(turns) - pace * np.cos(turns)) / (kappa**2 + pace**2) + mu
        decay, spread = np.exp(-kappa), sigma * (-np.expm1(-2 * kappa) / 2 / kappa) ** 0.5
        steps = [
            self.normal(b + decay * (self.grid - a), spread) for a, b in itertools.pairwise(wave)
        ]
        return self.normal(mu, 0.5)[0], [steps[row % 4] for row in range(len(self.gaps))]


class AtLarge(OnALine):
    process, free, grid = Walking, NAMES[1:3], 0.025 * np.arange(-599.5, 600)

    def typical(self):
        return 1.0, self.generator.uniform(-1, 1), self.between(0.15, 0.25)

    def first(self, kappa, mu, sigma):
        return self.normal(0, 1)[0]

    def step(self, gap, kappa, mu, sigma):
        return self.normal(self.grid + mu * gap / 100, sigma * gap**0.5)


class InWells(OnALine):
    process, grid = Wells, 0.02 * np.arange(-139.5, 140)

    def typical(self):
        return self.between(0.15, 0.4), self.generator.uniform(-0.2, 0.2), self.between(0.35, 0.5)

    def chain(self, kappa, mu, sigma):
        return BirthDeath(lambda z: kappa * (mu + z - z**3), lambda z: sigma + 0 * z, self.grid)

    def chances(self, parameters):
        chain = self.chain(*parameters[:3])
        half, ratios = (
            chain.transition(0.5),
            np.diag(chain.generator, 1) / np.diag(chain.generator, -1),
        )
        steps = {gap: np.linalg.matrix_power(half, int(2 * gap)) for gap in set(self.gaps)}
        return special.softmax(np.append(0, np.log(ratios).cumsum())), [
            steps[gap] for gap in self.gaps
        ]


class NoisyWells(InWells):
    """The wrapper has the errors, in the state's units."""

    def model_at(self, parameters):
        return jb.Noisy(Bare(*(parameters * self.units)[:3], self.unit), parameters[3])

    def choose(self):
        self.unit = 1.0
        super().choose()


class Bare(jb.Diffusion):
    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()
    unit: float = jb.positive()

    drift, diffusion, plain = Wells.drift, Wells.diffusion, Wells.plain


class NearZero(InWells):
    """From one to six degrees of freedom, so that zero is often reached."""

    process, grid = Root, (0.0125 * np.arange(0.5, 400)) ** 2

    def typical(self):
        kappa = self.between(0.15, 0.6)
        return kappa, 1.0, (4 * kappa / self.between(1.2, 6)) ** 0.5

    @property
    def units(self):
        return np.array([1 / self.clock, self.unit, self.clock**-0.5, 1])

    def chances(self, parameters):
        (kappa, mu, sigma, _), faces = parameters, (0.0125 * np.arange(401)) ** 2

        def step(gap):
            scale = -(sigma**2) * np.expm1(-kappa * gap) / 4 / kappa
            centres = np.c_[self.grid] * np.exp(-kappa * gap) / scale
            return np.diff(special.chndtr(faces / scale, 4 * kappa * mu / sigma**2, centres)).clip(
                0
            )

        steps = {gap: step(gap) for gap in set(self.gaps)}
        first = np.diff(
            stats.gamma.cdf(faces, 2 * kappa * mu / sigma**2, scale=sigma**2 / 2 / kappa)
        )
        return first, [steps[gap] for gap in self.gaps]


class Absorbed(OnALine):
    """Too few rows come before the allele is lost or fixed for a fit to be judged."""

    verbs = ("log_likelihood", "impute")
    process, grid = Allele, np.linspace(0, 1, 401)

    def typical(self):
        self.unit = 1.0
        return 1.0, self.generator.uniform(-0.1, 0.1), self.between(0.05, 0.2)

    def first(self, kappa, mu, sigma):
        return 1.0 * np.isclose(self.grid, 0.4)

    def step(self, gap, kappa, mu, sigma):
        variance = self.grid * (1 - self.grid)
        up, down = (variance * (8e4 * sigma**2 + way * 200 * mu) for way in (1, -1))
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        return linalg.expm(gap * rates).clip(0)


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def _with_gradient(model, key, data):
    result = jb.log_likelihood(key, model, data, with_error=True)
    return result.value, result.grid_error + result.monte_carlo_error


def _numbers(model):
    process = getattr(model, "process", model)
    return np.array([process.kappa, process.mu, process.sigma, model.tau], float)


def log_likelihood(case):
    """With its gradient, under jit."""
    (value, error), gradient = _with_gradient(case.model, case.key, case.data)
    if not error <= DOUBTFUL_ERROR:
        warnings.warn(f"The error is {error:.2g}.", jb.AccuracyWarning, stacklevel=1)
    sizes = np.where([True, False, True, True], case.parameters, 1)
    found, exact = _numbers(gradient) * case.units * sizes, case.slopes(case.parameters) * sizes
    return max(
        abs(value - case.truth) / VALUE,
        np.linalg.norm(found - exact) / np.linalg.norm(exact) / GRADIENT,
    )


def fit(case):
    """From a rate that is off by up to 30 times, and a noise by up to 10. Newton's step judges."""
    case.observe(ROWS_OF_A_FIT)
    start = case.parameters * [
        case.between(1 / 30, 30),
        case.between(0.3, 3),
        case.between(0.1, 10),
        1,
    ]
    model = case.model_at(start)
    fixed = [name for name in (*NAMES, "unit", "clock") if name not in case.free]
    fixed = [name for name in fixed if name != "clock" or not isinstance(model, jb.Noisy)]
    result = jb.fit(case.key, model, case.data, fixed=fixed)
    free = np.isin(NAMES, case.free)
    found, errors = (
        np.array([table[name] for name in NAMES], float) / case.units
        for table in (result.params, result.standard_errors)
    )

    def height(move):
        return case.passes(found + move)[0]

    steps, top = 0.03 * np.diag(np.where(free, errors, 0))[free], height(0)
    sides = np.array([[height(step), height(-step)] for step in steps])
    information = np.diag(2 * top - sides.sum(1))
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = 2 * top - height(steps[i] + steps[j]) - height(-steps[i] - steps[j])
        information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
    covariance, slope = np.linalg.inv(information), (sides[:, 0] - sides[:, 1]) / 2
    ratios = 0.03 * np.diag(covariance) ** 0.5
    return np.max(
        [
            (slope @ covariance @ slope) ** 0.5 / ESTIMATE,
            np.abs(ratios - 1).max() / ESTIMATE,
            abs(result.log_likelihood - top) / VALUE,
            (case.truth - top) / VALUE,  # a lower maximum
        ]
    )


def impute(case):
    """The worst of 80 moments, so five Monte Carlo errors are allowed.

    A state that is known, or all but surely absorbed, is left out.
    """
    paths = jb.impute(case.key, case.model, case.data, num_samples=DRAWS, num_steps=1)
    draws, (means, spreads) = (
        case.base(states_at_rows(paths)),
        moments(case.grid, chances := case.smoothed),
    )
    free = spreads > 0.02 * np.nanmax(spreads)
    draws, means, spreads, chances = draws[:, free], means[free], spreads[free], chances[free]
    kurtoses = np.sum(chances * (case.grid - means[:, None]) ** 4, axis=1) / spreads**4
    errors = np.abs([(draws.mean(0) - means) / spreads, draws.std(0) / spreads - 1])
    variances = np.array([np.ones(len(means)), (kurtoses - 1) / 4])
    return np.max(errors / (LAW + 5 * np.sqrt(variances / DRAWS)))


VERBS = {"log_likelihood": log_likelihood, "fit": fit, "impute": impute}
_PAIRS = {
    "censored": (OnALine, "censored"),
    "rounded": (OnALine, "rounded"),
    "wrapped": (AtLarge, "wrapped"),
    "heavy": (OnALine, "heavy"),
    "squared": (OnALine, "squared"),
    "dry": (Positive, "dry"),
    "rounded-walk": (AtLarge, "rounded"),
    "censored-season": (InSeason, "censored"),
    "heavy-wells": (InWells, "heavy"),
    "normal-wells": (NoisyWells, "normal"),
    "counted-root": (NearZero, "counted"),
    "sampled-allele": (Absorbed, "sampled"),
}
SEEN = {name: type(name, (base,), {"law": law}) for name, (base, law) in _PAIRS.items()}
