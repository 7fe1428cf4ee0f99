"""The method `EM`, as a stateless kernel."""

import dataclasses
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.core.checks import cast_floats, check_count, check_key, working_dtype
from jaxbridge.core.pickling import Whole
from jaxbridge.core.placement import placed
from jaxbridge.engine.method import Method
from jaxbridge.inference.augmentations.base import Augmentation, Imputation
from jaxbridge.inference.augmentations.chain import ChainEMInfo
from jaxbridge.inference.augmentations.factory import augmentation_for
from jaxbridge.inference.augmentations.m_step import EMInfo
from jaxbridge.inference.augmentations.multistate import MultistateEMInfo
from jaxbridge.inference.likelihood import Data, Observed
from jaxbridge.likelihoods.base import Model
from jaxbridge.likelihoods.factory import likelihood_for, likelihood_width
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.inhomogeneous import precisely
from jaxbridge.models.measurement import Measured
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.sampling.building import devices_for


class EMState(Whole, eqx.Module):
    """The current model, and the sizes of a step."""

    model: Model
    fixed: tuple[str, ...] = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)
    _space: ParameterSpace  # without its model
    _augmentation: Augmentation


class EM(eqx.Module):
    """Maximum likelihood by Monte Carlo EM, for every parameter of drift and noise.

    For a jump process the E-step is exact. A plain chain samples it if `sampler` or `num_samples`
    is given.

    Attributes:
        sampler: draws the bridges. An approximate one gives an approximate estimate. Indirect
            observations have a sampler of their own.
        num_samples: bridges for each interval in a step; by default chosen from the data.
        num_steps: time steps in an interval; by default twenty to a relaxation time, and more
            where the drift is strong beside the noise.
        tolerance: `fit` stops when the estimate's Monte Carlo error is below this many standard
            errors, and no distance to the maximum can be told from that error. By default 0.03,
            or 0.06 for indirect observations.
        max_iterations: after these, `fit` gives up and warns.
    """

    sampler: Method = eqx.field(default_factory=Auto, kw_only=True)
    num_samples: int | None = eqx.field(static=True, default=None, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=100, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.sampler, Method):
            raise ValueError(
                f"sampler must be a bridge sampler such as jb.Auto(), not {self.sampler!r}."
            )
        for name, value in (("num_samples", self.num_samples), ("num_steps", self.num_steps)):
            if value is not None:
                check_count(name, value, least=2)
        check_count("max_iterations", self.max_iterations)
        if self.tolerance is not None and not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")

    @placed(likelihood_width)
    def init(
        self,
        key: PRNGKeyArray,
        model: Observed | Measured,
        data: Data,
        *,
        fixed: Iterable[str] = (),
    ) -> EMState:
        """The state for `step`. What `fixed` names keeps the model's value, as in `fit`."""
        check_key(key)
        likelihood = likelihood_for(key, model, data := with_needed_rows(model, data))
        space = likelihood.parameters(cast_floats(model, working_dtype(model)), fixed)

        def sized(model: Model, data: Data) -> EMState:
            return self._state(dataclasses.replace(space, model=model), data)

        return precisely(sized, space.model, data)

    def _state(self, space: ParameterSpace, data: Data) -> EMState:
        wanted = Imputation(self.sampler, self.num_samples, self.num_steps)
        augmentation, imputation = augmentation_for(space.model, data).init(space, data, wanted)
        sizes, bare = (
            (imputation.num_samples, imputation.num_steps),
            dataclasses.replace(space, model=None),
        )
        return EMState(space.model, space.fixed, *sizes, bare, augmentation)

    @placed(lambda state, data: likelihood_width(state.model, data))
    def step(
        self,
        key: PRNGKeyArray,
        state: EMState,
        data: Data,
        *,
        devices: Sequence[jax.Device] | None = None,
    ) -> tuple[EMState, EMInfo | ChainEMInfo | MultistateEMInfo]:
        """One E-step over all intervals at once, and one M-step. It works under jit.

        `devices` share the intervals among them.
        """
        check_key(key)
        chosen = devices_for(state.model, devices)
        imputation = Imputation(self.sampler, state.num_samples, state.num_steps, chosen)

        def step(model: Model, key: PRNGKeyArray, data: Data) -> tuple:
            space = dataclasses.replace(state._space, model=model)
            return state._augmentation.step(key, space, data, imputation)

        augmentation, model, info = precisely(
            step, state.model, key, with_needed_rows(state.model, data)
        )
        return dataclasses.replace(state, model=model, _augmentation=augmentation), info
