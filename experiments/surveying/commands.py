"""The verbs that are commands too. A call is a whole process, from its start to its end."""

import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from surveying import verbs
from surveying.case import Work, output_of

RUN = ["run", "job.toml", "--out", "out"]


def run():
    output_of(sys.executable, "-m", "jaxbridge", *RUN)


def write_config(family, settings, params=None):
    """The JSON of these values is TOML too."""
    equation = family.equation
    model = f"{sys.modules[equation.__module__].__file__}:{equation.__name__}"
    settings = {"model": model, "seed": int(family.random.integers(1000))} | settings
    settings |= family.config
    if params is not None:
        settings |= {f"params.{name}": x for name, x in family.fields(params).items()}
    lines = [f"{name} = {json.dumps(np.asarray(x).tolist())}" for name, x in settings.items()]
    Path("job.toml").write_text("\n".join(lines), encoding="utf-8")


def write_data(family):
    values = pd.DataFrame(family.values).add_prefix("x")
    if states := family.config.get("chain.states"):
        values = values.map(states.__getitem__)
    settings = {"data.file": "data.csv", "data.time": "time", "data.value": list(values)}
    table = values.assign(time=family.times, **family.covariates or {})
    if family.subjects is not None:
        table["id"], settings["data.subject"] = family.subjects, "id"
    if family.covariates:
        settings["data.covariates"] = list(family.covariates)
    table.to_csv("data.csv", index=False)
    return settings | family.data_config


def stored_middles(family):
    import xarray

    with xarray.open_zarr("out/paths.zarr", chunks=None, consolidated=False) as store:
        assert store.attrs["complete"]
        states = family.middle(store.paths.values, store.times.values)
        effective = store.effective_sample_size.values.sum(-1)
    shutil.rmtree("out")
    return states, effective


def fit(family, form):
    def read(_):
        found = json.loads(Path("out/fit.json").read_text(encoding="utf-8"))
        shutil.rmtree("out")
        return verbs.fit_of(family, found)

    write_config(family, {"job": "fit", "method": "ml"} | write_data(family))
    return Work(run, lambda answer: verbs.fit_misses(family, answer), read=read, external=True)


def sample_bridges(family, count, form):
    def check(answer):
        return verbs.states_law(family, answer[0], family.bridge(family.guess), answer[1])

    states = family.config.get("chain.states")
    start, end = (states[end] if states else end for end in family.ends)
    settings = {"job": "sample", "start": start, "end": end, "duration": 1, "num_samples": count}
    settings |= {f"covariates.{name}": x for name, x in (family.inputs or {}).items()}
    settings["precision"] = "float64" if jax.config.jax_enable_x64 else "float32"
    write_config(family, settings, family.guess)
    return Work(run, check, count, lambda _: stored_middles(family), external=True)


def impute(family, form):
    def check(answer):
        return verbs.states_law(family, answer[0].swapaxes(0, 1), family.imputed(), answer[1])

    settings = {"job": "impute", "num_samples": verbs.IMPUTED} | write_data(family)
    for name in ("chain.allow", "chain.misclassify"):  # the parameters say these
        settings.pop(name, None)
    write_config(family, settings, family.params)
    return Work(run, check, read=lambda _: stored_middles(family), external=True)
