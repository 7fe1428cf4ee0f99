"""How many numbers of a data set can take a time step side by side."""

from typing import Any

import numpy as np

from jaxbridge.data.observations import Observations
from jaxbridge.models.jump_process import JumpProcess, is_multistate
from jaxbridge.models.measurement import is_hidden


def path_width(model: Any, data: Any) -> int:
    """For one path through the data. A hidden state ties each subject's intervals together."""
    if not isinstance(data, Observations):
        return 1
    intervals = len(data.durations)
    is_serial = is_hidden(model, data) or is_multistate(model, data)
    return (len(data) - intervals if is_serial else intervals) * int(np.prod(data.values.shape[1:]))


def matrix_width(model: JumpProcess, data: Any) -> int:
    """For a transition matrix in place of each path."""
    return path_width(model, data) * model.num_states**2
