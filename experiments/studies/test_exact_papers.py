"""The tables and examples of Beskos, Papaspiliopoulos and Roberts (2006) and of Dai (2014)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact.examples import DAI_INTERVAL, DAI_MODEL, PRINTED_RATES, TRUE_RATES, Mixture, rate_score
from oracle import BirthDeath

import jaxbridge as jb
from jaxbridge.core.noise import Stream
from jaxbridge.exact.algorithms import EA2, EA3, AdaptiveLayers
from jaxbridge.exact.bounds import BoundTable
from jaxbridge.exact.candidate import judge
from jaxbridge.exact.pieces import draw_end, reach
from jaxbridge.exact.proposals import Leg, Noise, Split
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion

KEY = jax.random.key(0)
PIECES, CANDIDATES = 100_000, 12


class AsInThePaper(jb.models.Logistic):
    """The paper's bounds, which hold from 0 to `upper`, in place of the library's closer ones."""

    def potential_bounds(self, lower, upper):
        least = super().potential_bounds(self.capacity, self.capacity)[0]
        return least, super().potential_bounds(0 * lower, upper)[1]


@jax.jit
def candidates(key, model, states, length):
    """For pieces from each state: whether the end is from h, the verdict, the mean points."""
    unit = LampertiDiffusion.of(model, Window.around(model, states, length))
    starts = unit.to_lamperti(states)
    spans = reach(starts, jax.vmap(unit.drift)(starts), length)
    table = BoundTable.covering(unit, *spans, length, with_slope=True)

    def candidate(lane, start, span):
        stream, frame = Stream.of(key, lane), Split().frame(table, span, Leg(start, start, length))
        end, on_end = draw_end(stream, unit, frame, start, length, 1000)
        leg = Leg(start, end, length)
        outline = Split().outline(Noise.of(stream, start.dtype), table, frame, leg)
        verdict = judge(Split.form, unit, stream, outline, span, 1000)[1]
        return on_end == 0, verdict, outline.rate * length

    lanes = jnp.arange(states.size * CANDIDATES).reshape(-1, CANDIDATES)
    return jax.vmap(jax.vmap(candidate, (0, None, None)))(lanes, starts, spans)


def by_quadrature(start, r, sigma, length):
    """D and I, from the birth–death chain, the law h and the law of a bridge's maximum."""
    ratio = np.exp(np.linspace(-13, 2.6, 781) if sigma == 1 else np.linspace(-4.5, 1.2, 901))
    chain = BirthDeath(lambda x: r * x * (1 - x / 1000), lambda x: sigma * x, 1000 * ratio)
    normals, weights = np.polynomial.hermite_e.hermegauss(80)
    levels, level_weights = np.polynomial.laguerre.laggauss(60)
    move, ratio = np.sqrt(length) * normals[None], ratio[:, None]
    work = (r / sigma - sigma / 2) * move - r / sigma**2 * ratio * np.expm1(sigma * move)
    # The mass of h, before it is normalised, is the mean number of candidates.
    mass = np.exp(work - length * (sigma**2 / 8 - r / 2)) * weights[None] / weights.sum()
    peak = (move[..., None] + np.sqrt(move[..., None] ** 2 + 2 * length * levels)) / 2
    rate = np.maximum((ratio[..., None] * np.exp(sigma * peak) - 1) ** 2, 1) @ level_weights
    step, laws = chain.transition(length), [chain._near(start)]
    for _ in range(round(10 / length) - 1):
        laws.append(laws[-1] @ step)
    law = np.mean(laws, axis=0)
    tries = law @ mass.sum(1)
    return length * (r / sigma) ** 2 / 2 * law @ (mass * rate).sum(1) / tries, tries


@pytest.mark.parametrize(
    ("start", "r", "sigma", "length", "points", "tries"),
    [
        (1000, 0.01, 0.1, 5, 0.0245, 1.0011),
        (50, 0.01, 0.1, 5, 0.0250, 1.0228),
        (1800, 0.01, 0.1, 5, 0.0367, 1.0173),
        (1000, 1, 1, 0.25, 0.1623, 1.0652),
        (1, 1, 1, 0.25, 0.1273, 1.1174),
        (3500, 1, 1, 0.25, 0.2396, 1.0808),
        (1000, 1, 0.1, 0.1, 5.0031, 1.0223),
        (750, 1, 0.1, 0.1, 5.0009, 1.0458),
        (1250, 1, 0.1, 0.1, 5.0000, 1.0398),
    ],
)
def test_table_1_of_beskos_papaspiliopoulos_and_roberts(start, r, sigma, length, points, tries):
    """D and I over [0, 10], in pieces of the paper's length."""
    count = round(10 / length)
    model, times = jb.models.Logistic(r, 1000, sigma), np.arange(count) * length
    paths = jb.simulate(KEY, model, start, times, num_samples=PIECES // count, method=EA2()).paths
    from_h, verdict, mean_points = jax.device_get(
        candidates(jax.random.key(1), AsInThePaper(r, 1000, sigma), paths.ravel(), float(length))
    )
    assert (verdict[from_h] <= 0).all()
    accepted = from_h & (verdict == 0)
    tried = from_h & (np.cumsum(accepted, axis=1) - accepted == 0)
    totals, counts = (x.reshape(len(paths), -1).sum(1) for x in (tried * mean_points, tried))
    found_points, found_tries = totals.sum(dtype=float) / counts.sum(), counts.mean() / count
    points_error = np.std(totals - found_points * counts) / counts.mean() / counts.size**0.5
    tries_error = counts.std() / count / counts.size**0.5
    print(
        f"\nv={start} r={r} σ={sigma}: D {found_points:.4f} ± {points_error:.4f} ({points}), "
        f"I {found_tries:.4f} ± {tries_error:.4f} ({tries})"
    )
    truth = by_quadrature(start, r, sigma, length)
    print(f"by quadrature: D {truth[0]:.4f}, I {truth[1]:.4f}")
    assert abs(found_points - truth[0]) < 4 * points_error + 1e-4
    assert abs(found_tries - truth[1]) < 4 * tries_error
    # The paper counted over 100,000 paths. From the capacity with r = 1, its I is off by far more.
    printed_errors = np.sqrt(np.array([points, tries - 1]) / (1e5 * count))
    close = np.abs(np.array([points, tries]) - truth) < 4 * printed_errors + [0.005 * points, 5e-4]
    assert not close[1] if (start, r) == (1000, 1) else close.all()


@pytest.mark.parametrize("width", TRUE_RATES)
def test_the_acceptance_rates_of_dai(width):
    method, draws = (AdaptiveLayers(layer_width=width), 100_000) if width else (EA3(), 4000)
    model = jb.models.Logistic(*DAI_MODEL)
    bridges = jb.sample_bridges(
        KEY, model, *DAI_INTERVAL, num_samples=draws, num_steps=1, method=method
    )
    rate = float(bridges.stats.acceptance_rate)
    print(f"\nwidth {width}: {rate:.5f} ({TRUE_RATES[width]})")
    assert rate_score(rate, TRUE_RATES[width], draws) < 4
    assert rate_score(rate, PRINTED_RATES[width], draws) > 10


def test_the_langevin_mixture_of_dai():
    mixture = Mixture()
    starts = mixture.sample(10_000)
    ends = jb.simulate(KEY, mixture.model, starts, [0, 0.1], method=EA3()).paths[:, 0, 1]
    bridges = jb.sample_bridges(
        jax.random.key(1), mixture.model, starts, ends, 0.1, num_steps=2, method=AdaptiveLayers()
    )
    p_values = mixture.p_value(ends), mixture.p_value(bridges.paths[:, 0, 1])
    print(f"\nKolmogorov–Smirnov p of the ends and of the midpoints: {p_values}")
    assert min(p_values) > 0.001
    brownian = (starts + ends) / 2 + np.random.default_rng(0).normal(0, 0.1**0.5 / 2, starts.size)
    assert np.var(brownian) > np.var(bridges.paths[:, 0, 1])
