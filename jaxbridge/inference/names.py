"""The numbers of a chain in words, such as "age on well -> ill"."""

import numpy as np

from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.parameters import entry_name
from jaxbridge.models.semigroup import off_diagonal


def chain_entries(model: MarkovChain) -> dict[str, list[tuple[str, tuple[int, ...]]]]:
    """The words and the index of each entry that counts, in the arrays besides the generator."""
    jumps, labels = np.argwhere(np.asarray(model.generator) > 0).tolist(), model._labels
    causes = {"effects": model.covariates, "period_effects": [f"from {t:g}" for t in model.breaks]}
    entries: dict[str, list[tuple[str, tuple[int, ...]]]] = {
        name: [
            (f"{cause} on {labels[i]} -> {labels[j]}", (number, i, j))
            for number, cause in enumerate(own)
            for i, j in jumps
        ]
        for name, own in causes.items()
        if own
    }
    if model.misclassification is not None:
        slips = np.argwhere(off_diagonal(np.asarray(model.misclassification), np) > 0).tolist()
        entries["misclassification"] = [
            (f"{labels[i]} seen as {labels[j]}", (i, j)) for i, j in slips
        ]
    if not isinstance(model.first_state, str | None):
        states = np.flatnonzero(np.asarray(model.first_state) > 0).tolist()
        entries["first_state"] = [(f"starts in {labels[i]}", (i,)) for i in states]
    return entries


def words_for(model: object) -> dict[str, str]:
    """By the names of the entries. Other models' entries speak for themselves."""
    if not isinstance(model, MarkovChain):
        return {}
    words = {entry: text for text, entry in model._transitions().items()}
    for name, entries in chain_entries(model).items():
        prefix = {"effects": "effect of ", "period_effects": "effect "}.get(name, "")
        words |= {entry_name(name, index): prefix + text for text, index in entries}
    return words
