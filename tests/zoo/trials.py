"""One seeded case of a family, and the verdict on one verb: right, loud, or silently wrong."""

import functools
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxbridge as jb
from zoo import hidden_families, laws, seen_families, wider_families, wider_trials
from zoo.abrupt_families import ABRUPT, HIDDEN_ABRUPT
from zoo.families import FAMILIES, log_uniform
from zoo.tolerances import DOUBTFUL_ERROR, DRAWS, ESTIMATE, GRADIENT, LAW, VALUE, VALUES

WIDER, HIDDEN = (
    wider_families.WIDER | ABRUPT,
    hidden_families.HIDDEN | HIDDEN_ABRUPT | seen_families.SEEN,
)


class Case:
    """A model in random units, with parameters and states that its precision holds exactly."""

    def __init__(self, name, seed, dtype, gaps=None):
        self.family = family = FAMILIES[name]
        self.generator = generator = np.random.default_rng([zlib.crc32(name.encode()), seed])
        self.key, self.dtype = jax.random.key(seed), dtype
        mu, sigma, start = family.draw(generator)
        self.clock = clock = log_uniform(generator, 1e-6, 1e6)
        gaps = gaps or family.gaps
        self.gap = self.held(clock * log_uniform(generator, max(gaps[0], family.gaps[0]), gaps[1]))
        self.unit = self.held(log_uniform(generator, 1e-6, 1e6))
        self.power, self.level = self.held(log_uniform(generator, 0.4, 2.5)), 0.0
        if family.has_level and generator.uniform() < 0.5:
            spread = self.unit * sigma * min(self.gap / clock, 1) ** 0.5
            self.level = self.held(
                generator.choice([-1, 1]) * spread * log_uniform(generator, 1, 1e6)
            )
        kappa = generator.choice([-1, 1]) / clock if family.law is laws.Branching else 1 / clock
        sigma /= clock**0.5
        if family.is_built_in:  # its own parameters carry the unit and the level
            mu, start = self.level + self.unit * mu, self.level + self.unit * start
            sigma *= self.unit if family.law is laws.Linear else self.unit**0.5
            self.unit, self.level = 1.0, 0.0
        self.law = family.law(*map(self.held, (kappa, mu, sigma)))
        self.start = self.held(self.state(self.law.nearest(start)))

    def __str__(self):
        return (
            f"{self.law}, unit {self.unit:.3g}, level {self.level:.3g}, power {self.power:.3g}, "
            f"from {self.base(self.start):.4g}, gap {self.gap / self.clock:.3g} relaxation times"
        )

    def held(self, value):
        return float(self.dtype(value))

    def model(self, law=None):
        scales = {"unit": self.unit, "level": self.level, "power": self.power}
        scales = {} if self.family.is_built_in else scales
        return self.family.model(**(law or self.law)._asdict(), **scales)

    def state(self, z):
        return self.level + self.unit * self.family.image(z, self.power)

    def base(self, x):
        return self.family.preimage((np.asarray(x, float) - self.level) / self.unit, self.power)

    def series(self, count):
        points = [self.base(self.start)]
        for _ in range(count - 1):
            points.append(self.law.draw(self.generator, points[-1], self.gap))
        return jb.Observations(self.gap * np.arange(count), self.state(np.array(points)))

    def law_at(self, vector):
        """Coordinates around the true law, in which 1 is a large change whatever the units."""
        law, move = self.law, dict(zip(self.family.free, vector, strict=True))
        shift = self.widths["mu"] * move.get("mu", 0)
        mu = law.mu * np.exp(shift / law.mu) if type(law) is laws.SquareRoot else law.mu + shift
        factor = 1 + move["kappa"] if type(law) is laws.Branching else np.exp(move["kappa"])
        return type(law)(law.kappa * factor, mu, law.sigma * np.exp(move["sigma"]))

    @functools.cached_property
    def widths(self):
        kappa, mu, sigma = self.law
        spread = sigma / abs(kappa) ** 0.5
        if isinstance(self.law, laws.SquareRoot):
            spread = min(spread * mu**0.5, mu / 4)
        return {"kappa": kappa, "mu": spread, "sigma": sigma}

    def log_likelihood(self, data, law):
        z = self.base(data.values)
        slopes = np.log(self.unit) + self.family.log_slope(z[1:], self.power)
        return np.sum(law.log_density(z[:-1], z[1:], self.gap) - slopes)


def _law_miss(case, draws, truth):
    """The worst error of the mean and the standard deviation, as a share of what is allowed."""
    z, (mean, spread, kurtosis) = case.base(draws), truth
    noise = 4 * np.sqrt(np.array([1, (kurtosis - 1) / 4]) / len(z))
    return np.max(np.abs([(z.mean() - mean) / spread, z.std() / spread - 1]) / (LAW + noise))


def _free_miss(case, paths, times):
    truths = [case.law.free(case.base(case.start), time) for time in times]
    return max(_law_miss(case, *pair) for pair in zip(np.transpose(paths), truths, strict=True))


def simulate(case):
    times = case.gap * np.array([0, 0.5, 1])
    paths = jb.simulate(case.key, case.model(), case.start, times, num_samples=DRAWS).paths
    return _free_miss(case, paths[:, 1:], times[1:])


def forecast(case):
    data, horizons = jb.Observations([0, case.gap], [case.start] * 2), case.gap * np.array([1, 3])
    result = jb.forecast(case.key, case.model(), data, horizons, num_samples=DRAWS)
    return _free_miss(case, result.paths, horizons)


def sample_bridges(case):
    """To a typical end, or to one that is several standard deviations out or in another well."""
    start, choice = case.base(case.start), case.generator.uniform()
    end = case.law.draw(case.generator, start, case.gap)
    if choice < 0.4 and hasattr(case.law, "grid") and case.gap > case.clock:
        end = case.law.nearest(-np.sign(start))
    elif choice < 0.4:
        mean, spread, _ = case.law.free(start, case.gap)
        end = case.law.nearest(mean + 4 * spread)
    last = case.held(
        max(case.state(end), 1e-25) if case.model().domain[0] == 0 else case.state(end)
    )
    paths = jb.sample_bridges(
        case.key, case.model(), case.start, last, case.gap, num_samples=DRAWS
    ).paths
    truths = [
        case.law.bridge(start, case.base(last), case.gap * share, case.gap * (1 - share))
        for share in (0.25, 0.5)
    ]
    return max(_law_miss(case, paths[:, 25], truths[0]), _law_miss(case, paths[:, 50], truths[1]))


def _slopes(function, point, widths):
    return np.array(
        [
            (function(point + step) - function(point - step)) / (2 * step.sum())
            for step in np.diag(widths)
        ]
    )


def _errors(function, point):
    """The covariance of an estimate, from differences that are a small part of a standard error."""
    widths = np.full(len(point), 1e-3)
    for _ in range(2):
        slope = functools.partial(_slopes, function, widths=widths)
        information = -_slopes(slope, point, widths)
        widths = np.minimum(0.1 / np.sqrt(np.abs(np.diag(information))), 1e-2)
    return np.linalg.inv(information), widths


@jax.jit
def _with_gradient(key, model, data):
    def height(model):
        result = jb.log_likelihood(key, model, data, with_error=True)
        return result.value, result.grid_error

    return jax.value_and_grad(height, has_aux=True)(model)


def log_likelihood(case):
    """The value and the gradient under jit, with the data as an argument."""
    data, origin = case.series(VALUES), np.zeros(len(case.family.free))
    (value, error), gradient = _with_gradient(case.key, case.model(), data)
    if not error <= DOUBTFUL_ERROR and np.isfinite(value):
        warnings.warn(f"The grid error is {error:.2g}.", jb.AccuracyWarning, stacklevel=1)

    def exact(vector):
        return case.log_likelihood(data, case.law_at(vector))

    truth = _slopes(exact, origin, _errors(exact, origin)[1])
    found = [float(getattr(gradient, name)) * case.widths[name] for name in case.family.free]
    steepness = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    return np.max([abs(value - exact(origin)) / VALUE, steepness / GRADIENT])


def fit(case):
    """From rates and noise that are off by up to a factor of 1,000, and a mean that is off too."""
    data, free = case.series(2 * VALUES), case.family.free
    factors = [log_uniform(case.generator, 1e-3, 1e3), 1, log_uniform(case.generator, 0.03, 30)]
    start = np.array(case.law) * factors + [0, 3 * case.widths["mu"], 0]
    model = case.model(type(case.law)(*start))
    fixed = [name for name in ("unit", "level", "power", "mu") if hasattr(model, name)]
    result = jb.fit(case.key, model, data, fixed=set(fixed) - set(free))

    remembered = functools.cache(lambda *vector: case.log_likelihood(data, case.law_at(vector)))

    def exact(vector):
        return remembered(*vector)

    best = np.zeros(len(free))
    for _ in range(2):
        values, vectors = np.linalg.eigh(_errors(exact, best)[0])
        root = vectors * np.sqrt(np.abs(values))
        best += (
            root
            @ optimize.minimize(
                lambda white, best=best, root=root: -exact(best + root @ white),
                0 * best,
                method="Nelder-Mead",
                options={
                    "xatol": 3e-3,
                    "initial_simplex": np.vstack([0 * best, np.eye(len(best))]),
                },
            ).x
        )
    errors, truth = np.sqrt(np.diag(_errors(exact, best)[0])), case.law_at(best)
    widths = case.widths | {"kappa": truth.kappa, "sigma": truth.sigma}
    if type(truth) is laws.SquareRoot:
        widths["mu"] *= truth.mu / case.law.mu
    if type(truth) is laws.Branching:  # whose rate may change its sign
        widths["kappa"] = case.law.kappa
    misses = [(result.params[name] - getattr(truth, name)) / widths[name] for name in free]
    height = abs(result.log_likelihood - exact(best)) / (2 * VALUE)
    return np.max([*np.abs(misses / errors) / ESTIMATE, height])


VERBS = {verb.__name__: verb for verb in (simulate, forecast, sample_bridges, log_likelihood, fit)}
# The gaps at which a series of this length pins its parameters down, and survives.
_SERIES_GAPS = {("fit", False): (0.05, 1.5), ("fit", True): (5e-3, 0.03)}
_SERIES_GAPS[("log_likelihood", True)] = (1e-3, 0.05)


class Verdict(NamedTuple):
    outcome: str  # "right", "loud" or "wrong"
    miss: float  # the error as a share of what is allowed
    note: str


def judge(name, verb, seed, dtype):
    """A case is loud if the library warns or refuses, whether or not its answer is right."""
    with jax.enable_x64(dtype == np.float64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", jb.AccuracyWarning)
        if name in HIDDEN:
            case, trial = (
                HIDDEN[name](name, seed, dtype),
                (seen_families if name in seen_families.SEEN else hidden_families).VERBS[verb],
            )
        elif name in WIDER:
            case, trial = WIDER[name](name, seed, dtype), wider_trials.VERBS[verb]
        else:
            dies = FAMILIES[name].law is laws.Branching
            case, trial = Case(name, seed, dtype, _SERIES_GAPS.get((verb, dies))), VERBS[verb]
        try:
            miss = float(trial(case))
        except np.linalg.LinAlgError:  # the oracle's, and so no refusal
            raise
        except (ValueError, jb.SamplingError) as error:
            return Verdict("loud", np.nan, f"{case}: {error}")
    if caught:
        return Verdict("loud", miss, f"{case}: {caught[0].message}")
    return Verdict("right" if miss <= 1 else "wrong", miss, str(case))
