"""What the two kernels over an approximate proposal share."""

from jaxtyping import Array, Bool, Int

from jaxbridge.bridges.kernel import Kernel
from jaxbridge.bridges.proposal import Proposal
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, Family


class Correction(Kernel):
    """A kernel that makes a `Proposal` exact. The proposal sets the substeps and the tries."""

    proposal: Proposal

    def __check_init__(self) -> None:
        if not isinstance(self.proposal, Proposal):
            raise ValueError(
                f"{type(self).__name__} needs a proposal such as jb.Crossing(), "
                f"not {self.proposal!r}."
            )

    @property  # type: ignore[misc]
    def substeps(self) -> int | None:  # type: ignore[override]
        return getattr(self.proposal, "substeps", None)

    @property
    def family(self) -> Family:
        return self.proposal.corrected_family

    def _servable(self, problem: Batch) -> tuple[Int[Array, "rows 1"], Bool[Array, "rows 1"]]:
        """Each row's status before any draw, and whether that is OK."""
        status = self.proposal.obstacles(problem)[0][:, None]
        return status, status == Status.OK.value
