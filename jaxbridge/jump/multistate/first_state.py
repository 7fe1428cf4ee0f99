"""The law of the first state, for a chain whose first rows may be misread."""

import logging
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbridge.data.observations import Observations
from jaxbridge.jump.multistate.visits import first_labels, labels_of, shows_one_state
from jaxbridge.models.chain import MarkovChain


def with_first_state(model: Any, data: Any) -> Any:
    """If it needs one and has none, with a start for a fit: all that can give the first rows."""
    if not (isinstance(model, MarkovChain) and isinstance(data, Observations)):
        return model
    if not (outline := model._outline(data.covariates)).guesses_first:
        return model
    if shows_one_state(outline, first := first_labels(labels_of(outline, model, data), data)):
        return model
    meanings = np.vstack([outline.meanings, np.ones(outline.size)])
    chances = meanings @ np.asarray(model.misclassification).T
    shown = first[first < len(outline.meanings)]
    weights = chances[shown if len(shown) else first].sum(0)
    law = jnp.asarray((weights / weights.sum()).astype(model.generator.dtype))
    logging.getLogger("jaxbridge").warning(
        "The subjects' first rows do not all show one state, and may be misread too, so the "
        'probabilities of the first state are estimated. first_state="observed" (--first-state '
        "observed) takes those rows as true."
    )
    return eqx.tree_at(lambda own: own.first_state, model, law, is_leaf=lambda x: x is None)
