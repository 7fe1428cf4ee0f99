"""Where the sampling verbs do something else for a jump process."""

from jaxtyping import Array, PRNGKeyArray

from jaxbridge.core.checks import detached
from jaxbridge.core.status import Status
from jaxbridge.engine.result import Bridges
from jaxbridge.jump.free import free_paths
from jaxbridge.jump.problem import JumpProblem
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.chain import MarkovChain
from jaxbridge.paths.free import Drawn

MESSAGES = {
    Status.TRIES_USED_UP: (
        "no candidate path was accepted in the tries allowed, so the end state is too rare for "
        "this method. Use jb.Auto(), or raise max_tries."
    ),
    Status.HITS_USED_UP: (
        "no stationary path hit the bridge in the tries allowed, because its states are rare. Use "
        "jb.Auto(), or raise max_tries."
    ),
    Status.NOT_FINITE: (
        "the end state is too rare, or the rates and durations span too many orders of magnitude, "
        "for this method and float type. Use jb.jump.Uniformization() or float64."
    ),
    Status.NO_STATIONARY_LAW: (
        "time reversal needs a single stationary law that visits the end state, and the chain has "
        "none. Use jb.Auto()."
    ),
    Status.BUFFER_FULL: (
        "the path needs more jumps than its buffer holds, or more Poisson points than the table of "
        "uniformization. Raise the method's max_jumps, or for a stiff chain use jb.jump.Direct()."
    ),
}


def simulate(
    key: PRNGKeyArray,
    model: MarkovChain,
    start: Array,
    gaps: Array,
    num_samples: int,
    reverse: bool,
) -> Drawn:
    generator = (model.reversed() if reverse else model).generator
    return free_paths(key, detached(generator), start, detached(gaps), num_samples, reverse)


def as_jump_paths(problem: JumpProblem, bridges: Bridges) -> JumpPaths:
    duration = problem.rows.duration.reshape(*problem.batch_shape, 1)
    return JumpPaths(bridges.paths, duration, bridges.status, bridges.stats, len(problem.rates))
