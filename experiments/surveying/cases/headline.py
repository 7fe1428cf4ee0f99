"""The cases behind the report's first table. Bridges go from 0 to 1 in time 1, in 100 steps."""

import runpy
import sys
from functools import partial

import jax
import numpy as np
from oracle import BirthDeath, errors
from zoo.laws import SquareRoot

import jaxbridge as jb
from surveying import commands, judging, verbs, yardsticks
from surveying.case import Absent, Work, add
from surveying.cases.chain import Chain
from surveying.cases.scalar import ClosedForm, CoxIngersollRoss, Hyperbolic
from surveying.grid import fixed, large

BRIDGES = 1_000_000  # and so ten million on a GPU
PATH_ERROR, DURATION = 0.01, 2.0


def ou_drift(x, xp):
    return -x / 2


def hyperbolic_drift(x, xp):
    return -x / xp.sqrt(1 + x * x)


def planar_drift(x, xp):
    return -x / xp.sqrt(1 + xp.sum(x * x, -1, keepdims=True))


# The models of the C programs, whose parameters are fixed there; their drifts; and the flags.
NATIVE = {
    "ou": (partial(jb.models.OrnsteinUhlenbeck, 0.5, 0.0, 1.0), ou_drift, []),
    "hyperbolic": (partial(jb.models.Hyperbolic, 1.0, 1.0), hyperbolic_drift, ["-DHYPERBOLIC"]),
}


def approximate(model, drift, size, setting, dim=1, num_steps=100, devices=None):
    """`Crossing`, or in the plane `Coupling`. The count is of 100 steps."""
    count, ends = setting.large(size) * 100 // num_steps, np.squeeze([np.zeros(dim), np.ones(dim)])
    method = jb.Coupling() if dim > 1 else jb.Crossing()
    options = {"num_samples": count, "num_steps": num_steps, "method": method, "devices": devices}
    call = partial(jb.sample_bridges, setting.key, model(), *ends, 1.0, **options)
    check = partial(yardsticks.spliced_misses, setting, drift, dim)
    return Work(lambda: call().paths, check, count * num_steps // 100)


def on_all_devices(setting):
    if jax.device_count() == 1:
        raise Absent("one device")
    return approximate(*NATIVE["ou"][:2], BRIDGES, setting, devices=jax.devices())


def at_equal_error(model, start, span, solver, setting):
    """With the fewest steps that bring the last mean and spread within `PATH_ERROR` spreads.

    `solver` is one of Diffrax's, or None for our even steps, or "default" for steps of our choice.
    """
    model, count = model(), setting.large(1_000_000)
    if span is None:
        truth = SquareRoot(*map(float, (model.kappa, model.mu, model.sigma))).free(start, DURATION)
    else:
        terms = [
            lambda x, term=term: np.asarray(jax.numpy.vectorize(term)(x), float)
            for term in (model.drift, model.diffusion)
        ]
        truth = BirthDeath(*terms, np.linspace(*span, 801)).free(start, DURATION)

    def ours(key, count, steps):
        options = {"num_samples": count, "method": jb.Auto(substeps=steps)}
        return jb.simulate(key, model, start, [0, DURATION], **options).paths

    def check(paths):
        last = np.reshape(np.asarray(paths), (count, -1))[:, -1]
        return {"the law": np.abs(errors(last, truth[:2])).max() / PATH_ERROR}

    if solver == "default":
        call = partial(ours, setting.key, count, None)
        return Work(call, lambda paths: judging.law(paths[:, -1], *truth[:2]), count)
    theirs = partial(yardsticks.diffrax_ends, model, start, DURATION, solver)
    draw = jax.jit(theirs, static_argnums=(1, 2)) if solver else ours
    for steps in 2 ** np.arange(2, 11):
        call = partial(draw, setting.key, count, int(steps))
        if check(call())["the law"] <= 1:
            break
    return Work(call, check, count, note=f"{steps} steps, compiled beforehand")


def job(setting):
    """In this process, so that the time is that of a compiled job and not of Python's start."""

    def call():
        sys.argv[1:] = commands.RUN
        try:
            runpy.run_module("jaxbridge", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                commands.run()  # which raises its message
                raise

    work = commands.sample_bridges(ClosedForm(setting), setting.large(500_000), "command")
    return Work(call, work.check, work.count, work.read)


def writes(setting):
    return yardsticks.plain_writes(
        setting.large(500_000), 808 if jax.config.jax_enable_x64 else 404
    )


class FederalFunds(CoxIngersollRoss):
    nominal = {"kappa": 0.1, "mu": 5.0, "sigma": 0.6}

    def __init__(self, setting):
        self.file = setting.file("FEDFUNDS.csv")
        super().__init__(setting)

    def draw(self, rows):
        self.values = np.loadtxt(self.file, delimiter=",", skiprows=1, usecols=1)
        self.times = np.arange(len(self.values)) / 12


def federal_funds(setting):
    """The main job on real data: a fit by EM, and 10,000 bridges for each month."""
    family = FederalFunds(setting)
    fit = verbs.fit_by_em(family)

    def call():
        found = fit.call()
        return found, jb.impute(family.key, found.model, family.data, num_samples=10_000)

    def check(answer):
        (found, bridges), values = answer, family.values
        moves = np.abs(np.diff(np.sqrt(values)))
        rows = np.r_[moves.argmax(), values[:-1].argmin(), 0 : len(moves) : 40]
        law = SquareRoot(*found[0])
        truth = np.transpose([law.bridge(*values[row : row + 2], 1 / 24, 1 / 24) for row in rows])
        effective = np.asarray(bridges.stats.effective_sample_size)[rows]
        misses = verbs.states_law(family, family.middle_of(bridges)[rows].T, truth[:2], effective)
        return fit.check(found) | misses

    def read(result):
        return fit.read(result[0]), result[1]

    return Work(call, check, read=read, estimates=lambda answer: answer[0][:2])


for name, (model, drift, flags) in NATIVE.items():
    rivals = {
        source: partial(yardsticks.native, source, flags, drift, BRIDGES)
        for source in yardsticks.COMPILERS
    }
    rivals["vmap"] = partial(yardsticks.plain_vmap, drift, 1)
    build = partial(approximate, model, drift, BRIDGES)
    add(f"headline/crossing/{name}", build, rivals, on_host=False, places=4)

for name, method, size in [
    ("auto", jb.Auto(), 300_000),
    ("refresh", jb.Refresh(jb.Crossing()), 100_000),
    ("ea1", jb.EA1(), 300_000),
]:
    add(f"headline/cores/{name}", large(Hyperbolic, verbs.sample_bridges, size, method=method))
plane = partial(jb.models.MultivariateHyperbolic, 1.0, 2)
add(
    "headline/cores/coupling",
    partial(approximate, plane, planar_drift, 200_000, dim=2),
    {"vmap": partial(yardsticks.plain_vmap, planar_drift, 2)},
    places=2,
)
add("headline/cores/jump", large(Chain, verbs.sample_bridges, 1_000_000))
add("headline/cores/em_step", fixed(Hyperbolic, verbs.em_step, 100_001))

# Each has a start, the truth's grid, and a solver. Heun's is for Itô's equation if σ is constant.
for name, (equation, params, *problem, solver) in {
    "headline/paths/ou": (jb.models.OrnsteinUhlenbeck, (1.0, 0.0, 1.0), 2.0, (-5, 6), "Heun"),
    "headline/paths/double-well": (jb.models.DoubleWell, (1.0, 1.0, 0.7), 1.5, (-3, 3), "Heun"),
    "headline/paths/cir": (jb.models.CoxIngersollRoss, (1.0, 1.0, 0.5), 2.0, None, "Euler"),
    "peers/paths/logistic": (jb.models.Logistic, (2.0, 1.0, 0.3), 0.1, (0.004, 3.204), "Euler"),
    "peers/paths/cir-at-zero": (jb.models.CoxIngersollRoss, (1.0, 0.04, 0.6), 0.04, None, "Euler"),
}.items():
    build = partial(at_equal_error, partial(equation, *params), *problem)
    rivals = {"Diffrax": partial(build, solver), "the default": partial(build, "default")}
    add(name, partial(build, None), rivals, on_host=False)

add("headline/job", job, {"plain writes": writes}, on_host=False)
for name, (model, drift, _) in NATIVE.items():
    long, short = (partial(approximate, model, drift, 500_000, num_steps=n) for n in (5000, 500))
    add(f"headline/long/{name}", long, {"500 steps": short}, on_host=False, places=3)
add("headline/federal-funds", federal_funds, places=3)
one_device = {"one device": partial(approximate, *NATIVE["ou"][:2], BRIDGES)}
add("peers/devices", on_all_devices, one_device, on_host=False, places=8)
