"""Pictures of data with imputed paths."""

from pathlib import Path

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbridge.data.observations import Observations
from jaxbridge.data.series import Series
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.sampling import impute

_CLOSE_UP = 14  # intervals
_MOST_WITH_A_BAND = 250  # intervals; beyond this a band is thinner than the line
_PATH_COLOURS = ("#d95f02", "#1b9e77", "#7570b3")


def _draw_band(axes: Axes, times: np.ndarray, paths: np.ndarray) -> None:
    low, median, high = np.quantile(paths, [0.025, 0.5, 0.975], axis=1).reshape(3, -1)
    axes.fill_between(
        times.ravel(), low, high, color="#c6dbef", linewidth=0, label="95% credible band"
    )
    axes.plot(times.ravel(), median, color="#2171b5", linewidth=1, label="median")


def save_imputation(path: Path, key: PRNGKeyArray, model: Diffusion, series: Series) -> None:
    """Draws the longest series whole, and a close-up around its largest move with imputed paths."""
    data, title = series.data, f"{series.value_label}, with the fitted {type(model).__name__} model"
    rows = np.arange(len(data))
    if (subjects := data.subjects) is not None:
        labels, counts = np.unique(subjects, return_counts=True)
        rows = rows[subjects == labels[counts.argmax()]]
        title += f" (subject {labels[counts.argmax()]}, one of {len(labels)})"
    times, values = data.times[rows], data.values[rows]
    largest = int(np.argmax(np.abs(np.diff(values))))
    first = max(0, min(largest - _CLOSE_UP // 2, len(rows) - 1 - _CLOSE_UP))
    close = slice(first, first + _CLOSE_UP + 1)

    everywhere = len(rows) <= _MOST_WITH_A_BAND
    imputed = slice(None) if everywhere else close
    bridges = impute(
        key, model, Observations(times[imputed], values[imputed]), num_samples=1000, num_steps=32
    )
    grid, paths = np.asarray(bridges.times), np.asarray(bridges.paths)
    near = slice(first, first + _CLOSE_UP) if everywhere else slice(None)

    figure = Figure(figsize=(10, 6.5), dpi=130, layout="constrained")
    whole, detail = figure.subplots(2, height_ratios=(2, 3))
    if everywhere:
        _draw_band(whole, grid, paths)
        whole.plot(times, values, "k.", markersize=3)
    else:
        whole.plot(times, values, "k", linewidth=0.7)
    whole.axvspan(times[close][0], times[close][-1], color="0.9", zorder=0)
    _draw_band(detail, grid[near], paths[near])
    for index, colour in enumerate(_PATH_COLOURS):
        label = "imputed paths" if index == 0 else None
        detail.plot(
            grid[near].ravel(), paths[near, index].ravel(), color=colour, linewidth=0.7, label=label
        )
    detail.plot(times[close], values[close], "ko", markersize=5, label="observations")

    # Labels come from the user's file, so a dollar sign in one is not mathematics.
    whole.set_title(title, loc="left", parse_math=False)
    detail.set_title("Close-up of the grey stretch", loc="left")
    for axes in (whole, detail):
        axes.set_xlabel(series.time_label, parse_math=False)
        axes.set_ylabel(series.value_label, parse_math=False)
        axes.ticklabel_format(useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *detail.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path)
