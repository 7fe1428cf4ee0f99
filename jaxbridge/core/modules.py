"""The base of the library's own pytrees whose methods are called very often."""

import equinox as eqx


class Plain(eqx.Module):
    """A module whose methods are ordinary ones.

    Equinox makes a pytree of each method that is looked up, which takes longer than most of ours.
    """

    __getattribute__ = object.__getattribute__
