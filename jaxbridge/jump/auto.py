"""What `jb.Auto()` means for a jump process."""

import dataclasses

import equinox as eqx
from jaxtyping import Array

from jaxbridge.engine.stage import Block, Draws, Layout, Plan, Stage, Trials
from jaxbridge.jump import forecast
from jaxbridge.jump.direct import Direct
from jaxbridge.jump.method import JumpMethod
from jaxbridge.jump.problem import JumpProblem, JumpProcesses
from jaxbridge.jump.rejection import ModifiedRejection
from jaxbridge.jump.uniformization import Uniformization

_METHODS = {
    forecast.UNIFORMIZATION: Uniformization,
    forecast.MODIFIED_REJECTION: ModifiedRejection,
    forecast.DIRECT: Direct,
}


class Cheapest(JumpMethod):
    """For each interval, the exact sampler with the least expected cost."""

    @property
    def family(self) -> JumpProcesses:
        return JumpProcesses(self.max_jumps, chooses=True)

    def stages(self) -> tuple[Stage, ...]:
        return tuple(_Chosen(kind().stages()[0], choice) for choice, kind in _METHODS.items())


class _Chosen(Stage):
    """A stage that takes only the rows for which it is the cheapest."""

    stage: Stage
    choice: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.stage.name

    @property
    def tuning(self) -> dict[str, bool]:
        return self.stage.tuning

    def is_needed(self, problem: JumpProblem) -> bool:
        return self.choice in problem.choices

    def offered(self, problem: JumpProblem) -> Array:
        return problem.rows.cheapest == self.choice

    def prepare(self, problem: JumpProblem) -> JumpProblem:
        return self.stage.prepare(dataclasses.replace(problem, choices=()))  # which would vary

    def block_shape(self, problem: JumpProblem, num_samples: int) -> tuple[int, int]:
        return self.stage.block_shape(problem, num_samples)

    def layout(self, problem: JumpProblem, num_samples: int) -> Layout:
        return self.stage.layout(problem, num_samples)

    def plan(self, problem: JumpProblem, active: Array, num_samples: int, trials: Trials) -> Plan:
        return self.stage.plan(problem, active, num_samples, trials)

    def draw(self, block: Block) -> Draws:
        return self.stage.draw(block)
