"""Pictures, for the `plot` methods of the results and for the command line alike."""

from jaxbridge.core.optional import require

require("A picture", "matplotlib")
