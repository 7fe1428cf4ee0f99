"""The algorithms that take no time steps."""

import numpy as np
from exact.examples import DAI_INTERVAL, DAI_MODEL
from oracle import BirthDeath

import jaxbridge as jb
from surveying import commands, judging, verbs
from surveying.case import Work, add
from surveying.cases.scalar import Hyperbolic
from surveying.grid import add_verb, fixed, large


class ByCommand(Hyperbolic):
    config = Hyperbolic.config | {"sampler": "ea1"}


def dai(method, count):
    """The skeletons of the first row of Dai's Table 1."""

    def build(setting):
        def check(skeletons):
            (r, capacity, sigma), grid = DAI_MODEL, np.linspace(300, 1600, 651)
            truth = BirthDeath(lambda x: r * x * (1 - x / capacity), lambda x: sigma * x, grid)
            middles = skeletons.fill(setting.key, [DAI_INTERVAL[2] / 2])[0]
            return judging.law(middles, *truth.midpoint(*DAI_INTERVAL))

        model, size = jb.models.Logistic(*DAI_MODEL), setting.large(count)
        arguments = setting.key, model, *DAI_INTERVAL
        return Work(lambda: method.skeletons(*arguments, num_samples=size), check, size)

    return build


for verb, size in {
    verbs.simulate: 100_000,
    verbs.sample_bridges: 500_000,
    verbs.impute: 3000,
}.items():
    for form in ("plain", "jit"):
        add_verb(
            f"exact/{verb.__name__}/{form}", Hyperbolic, verb, size, form=form, method=jb.EA1()
        )
add_verb(
    "exact/sample_bridges/command", ByCommand, commands.sample_bridges, 500_000, form="command"
)
for name, method in {"ea2": jb.EA2(), "ea3": jb.EA3(), "layers": jb.AdaptiveLayers()}.items():
    add_verb(f"exact/{name}/plain", Hyperbolic, verbs.sample_bridges, 50_000, method=method)
for form in ("plain", "grad"):
    name, method = f"exact/log_likelihood/{form}", jb.PoissonEstimator()
    add_verb(name, Hyperbolic, verbs.log_likelihood, 5000, form=form, method=method)
# Its weights have heavy tails, so its error can be judged only with many samples of few rows.
method = jb.RaoBlackwell(num_samples=65_536)
add("exact/rao-blackwell/plain/small", fixed(Hyperbolic, verbs.log_likelihood, 10, method=method))

# These costs decide when `Auto` takes `EA1`.
for steps in (2, 100):
    ea1, guided = (
        large(Hyperbolic, verbs.sample_bridges, 500_000, method=method, num_steps=steps)
        for method in (jb.EA1(), jb.Guided(substeps=None))
    )
    add(f"exact/{steps}-steps/plain/large", ea1, {"Guided": guided})
add("exact/dai/plain/large", dai(jb.AdaptiveLayers(), 100_000), {"EA3": dai(jb.EA3(), 500)})
