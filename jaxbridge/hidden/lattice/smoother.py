"""What the verbs ask of a hidden scalar state. Each gives None if no lattice can serve it.

They need float64.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxbridge.core.each import for_each
from jaxbridge.core.platforms import power_of_two_above, sized_up
from jaxbridge.data.observations import Observations
from jaxbridge.hidden.lattice import drawing
from jaxbridge.hidden.lattice.passes import Findings
from jaxbridge.hidden.lattice.plan import Plan, suits_a_lattice
from jaxbridge.hidden.links import Link, links_of, places_of_rows
from jaxbridge.hidden.view import Hidden, View

_SPACING = 0.7  # of the nodes, in spreads of the shortest step that is drawn
_NUMBERS_IN_A_BLOCK = 2**17


def _planned(
    view: View, model: Hidden, links: Link, spacing: float = np.inf
) -> tuple[Plan, Findings] | None:
    if view.is_gaussian or not suits_a_lattice(view, model, links):
        return None
    return Plan.first(view, model, links).accurate(model, spacing)


class Smoothed(NamedTuple):
    states: Float[np.ndarray, "intervals samples times"]
    is_absorbed: Bool[np.ndarray, ""]  # some path
    is_coarse: Bool[np.ndarray, " intervals"]  # the nodes are further apart than a step moves


def smoothed_states(
    key: PRNGKeyArray,
    view: View,
    model: Hidden,
    data: Observations,
    num_samples: int,
    num_steps: int,
) -> Smoothed | None:
    """Independent paths, at so many even steps of each interval."""
    links, spacings = (
        links_of(data, False, False, num_steps),
        _SPACING * np.sqrt(data.durations / num_steps),
    )
    if (planned := _planned(view, model, links, spacings.min())) is None:
        return None
    (plan, findings), lanes = planned, len(links.row)
    size = min(power_of_two_above(num_samples), sized_up(_NUMBERS_IN_A_BLOCK) // plan.sizes.nodes)
    keys = jax.random.split(key, shape := (lanes, -(-num_samples // size)))
    common = view, model, plan.sizes, size
    states, is_absorbed = for_each(
        drawing.smoothed_states, common, shape, lambda *index: (*plan.lane(index[0]), keys[index])
    )
    states = states.swapaxes(1, 2).reshape(*links.row.shape, -1)[..., :num_samples]
    lane, last = (place[data.end_rows, None] for place in places_of_rows(links))
    is_coarse = findings.spacing[lane[:, 0] // plan.blocks.row.shape[1]] > 1.5 * spacings
    paths = states[lane, last + np.arange(-num_steps, 1)].swapaxes(1, 2)
    return Smoothed(paths, (is_absorbed.any(1) & (links.row >= 0)).any(), is_coarse)


def last_states(
    key: PRNGKeyArray, view: View, model: Hidden, links: Link, num_samples: int
) -> Float[np.ndarray, " samples"] | None:
    """For the links of one subject."""
    if (planned := _planned(view, model, links)) is None:
        return None
    common, job = (view, model, planned[0].sizes, num_samples), (*planned[0].lane(0), key)
    return np.asarray(drawing.filtered_states(common, job, links.is_last[0].argmax()))


def predicted_states(
    view: View, model: Hidden, links: Link, count: int
) -> Float[np.ndarray, "lanes links states"] | None:
    if (planned := _planned(view, model, links)) is None:
        return None
    plan, key = planned[0], jax.random.key(0)
    common = view, model, plan.sizes, count
    return for_each(
        drawing.predicted_states, common, (len(links.row),), lambda lane: (*plan.lane(lane), key)
    )
