"""Importing a file here adds its cases."""

import re

from surveying.case import CASES
from surveying.cases import (  # noqa: F401
    chain,
    changing,
    exact,
    headline,
    hidden,
    multistate,
    peers,
    scalar,
    slow,
    vector,
)

# The short form, in its order. A deadline may cut it, so each verb goes through all the families.
_VERBS = "sample_bridges simulate log_likelihood impute fit em_step forecast residuals [^/]+"
SHORT = ["^headline/", *(f"^[^/]+/{verb}/plain/small$" for verb in _VERBS.split())]


def listed(short):
    patterns = SHORT if short else ["^headline/", "^(?!slow/)", ""]
    names = [name for pattern in patterns for name in CASES if re.search(pattern, name)]
    return [CASES[name] for name in dict.fromkeys(names)]
