"""Chooses the picture of a fitted model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

from jaxbridge.core.checks import cast_floats, check_key
from jaxbridge.core.placement import placed
from jaxbridge.likelihoods.factory import likelihood_width
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.jump_process import is_multistate
from jaxbridge.models.measurement import is_hidden
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.plot.chain import draw_chain
from jaxbridge.plot.figures import new_figure
from jaxbridge.plot.hidden import draw_smoothed
from jaxbridge.plot.multistate import draw_multistate
from jaxbridge.plot.residuals import draw_residuals
from jaxbridge.plot.scalar import draw_scalar
from jaxbridge.plot.vector import draw_vector


def draw_fitted(figure: Figure, kind: str, key: PRNGKeyArray, model: Any, data: Any) -> None:
    """The `kind` is "paths" or "residuals". It needs float64."""
    draw: Any = draw_vector if isinstance(model, VectorDiffusion) else draw_scalar
    if kind == "residuals":
        draw = draw_residuals
    elif is_multistate(model, data):
        draw = draw_multistate
    elif isinstance(model, MarkovChain):
        draw = draw_chain
    elif is_hidden(model, data):
        draw = draw_smoothed
    draw(figure, key, model, data)


@placed(likelihood_width)
def plot_fitted(kind: str, key: PRNGKeyArray | None, model: Any, data: Any) -> Figure:
    check_key(key := jax.random.key(0) if key is None else key)
    with new_figure() as figure, jax.enable_x64(True):
        draw_fitted(figure, kind, key, cast_floats(model, np.float64), data)
    return figure
