"""Degrees that jump by a whole turn, as a longitude does at the date line."""

import re

import numpy as np
import pandas as pd

from jaxbridge.data.cells import Note

_LONGITUDE = re.compile(r"(?i)longitud|(?<![a-z])(lon|long|lng)(?![a-z])")
_DIRECTION = re.compile(r"(?i)heading|bearing|azimuth|direction")


def unwrapped(degrees: pd.Series, subjects: pd.Series, name: str, note: Note) -> pd.Series:
    """For rows in order. The less that the name says, the smaller all the true steps must be."""
    low, high = degrees.min(), degrees.max()
    most = 180 if _LONGITUDE.search(name) else 90 if _DIRECTION.search(name) else 20 * (low < 0)
    if not (most and high - low > 180 and (-180 <= low < high <= 180 or 0 <= low < high <= 360)):
        return degrees
    steps = degrees.dropna().groupby(subjects, observed=True).diff().fillna(0)
    turns = np.round(steps / 360)
    if not turns.any() or (steps - 360 * turns).abs().max() > most:
        return degrees
    note(
        f"column {name!r} jumps by a whole turn on line {(turns != 0).idxmax()}. Its degrees are "
        "unwrapped: 360 is added or taken away, so that each step goes the short way round."
    )
    return degrees - 360 * turns.groupby(subjects, observed=True).cumsum().reindex(degrees.index)
