"""What the reproductions of the papers share: their options, tables, timings and pictures."""

import argparse
import time
from pathlib import Path

import jax
import matplotlib
import numpy as np

matplotlib.use("Agg")
import matplotlib.pyplot as plt

_parser = argparse.ArgumentParser(description="Prints a paper's figures beside ours.")
_parser.add_argument("--quick", action="store_true", help="fewer cases and fewer draws")
_parser.add_argument("--out", type=Path, default=Path("runs/papers"), help="for the pictures")
OPTIONS = _parser.parse_args()
QUICK = OPTIONS.quick
_seeds = iter(range(10**6))


def new_key():
    return jax.random.key(next(_seeds))


def table(title, headings, rows):
    cells = [headings, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
    lines = ("".join(map(str.rjust, row, widths)) for row in cells)
    print(f"\n{title}", *lines, sep="\n", flush=True)


def plus_minus(value, error):
    """With the error to two digits."""
    places = max(0, 1 - int(np.floor(np.log10(error)))) if 0 < error < np.inf else 3
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def mean_of(draws):
    draws = np.asarray(draws, float)
    return plus_minus(draws.mean(), draws.std() / draws.size**0.5)


def rate_of(accepted, count, complement=False):
    """An acceptance rate, measured from the tries that `count` draws took."""
    accepted = float(accepted)
    error = accepted * np.sqrt((1 - accepted) / count)
    return plus_minus(1 - accepted if complement else accepted, error)


def timed(function):
    """The result of a second call, which compiles nothing, and its seconds."""
    jax.block_until_ready(function())
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def panels(count, columns=4):
    """A figure and its axes, in rows."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(3.5 * columns, 3.2 * rows), squeeze=False, layout="constrained"
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.ravel()[:count]


def quantile_plot(axes, title, truth, **samples):
    """`truth` is a sample, or a function from levels to quantiles."""
    levels = np.linspace(0.005, 0.995, 60)
    expected = truth(levels) if callable(truth) else np.quantile(truth, levels)
    axes.plot(expected, expected, color="black", linewidth=0.8)
    for name, sample in samples.items():
        axes.plot(expected, np.quantile(sample, levels), ".", label=name.replace("_", " "))
    axes.set(title=title, xlabel="exact quantile", ylabel="sampled quantile")
    axes.legend()


def save(figure, name):
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(OPTIONS.out / f"{name}.png", dpi=100)
    plt.close(figure)
    print(f"Saved {OPTIONS.out / name}.png", flush=True)
