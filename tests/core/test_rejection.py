import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxbridge import Status
from jaxbridge.core.rejection import GiveUp, rejection_sample, verdict


@jax.jit
def below(key, ceilings, wanted, max_tries, give_up=None):
    """For each job, a uniform below its ceiling. A NaN ceiling breaks the candidate."""

    def attempt(stream, job):
        value = stream.uniforms(1, np.float32)[0]
        return value, verdict(value < ceilings[job], ~jnp.isnan(ceilings[job]))

    blank = jnp.full(ceilings.shape, -1.0)
    return rejection_sample(
        key, attempt, blank, wanted, max_tries=max_tries, num_lanes=64, give_up=give_up
    )


def test_values_and_tries_have_the_law_of_sequential_rejection(key):
    # With 8 jobs on 64 lanes, nearly every job is contested by several lanes.
    ceilings = jnp.array([0.02, 0.3] * 4)
    values, status, tries = jax.vmap(lambda key: below(key, ceilings, ceilings > 0, 10**5))(
        jax.random.split(key, 4000)
    )
    assert (status == Status.OK).all()
    assert stats.kstest(np.ravel(values / ceilings[None]), "uniform").pvalue > 1e-3
    for offset, chance in enumerate([0.02, 0.3]):
        counts = np.ravel(tries[:, offset::2])
        assert abs(counts.mean() - 1 / chance) < 4 * np.sqrt((1 - chance) / counts.size) / chance
        assert abs((counts == 1).mean() - chance) < 4 * np.sqrt(chance / counts.size)


def test_the_limit_on_tries_is_exact(key):
    ceilings = jnp.full(20_000, 0.1)
    _, status, tries = below(key, ceilings, ceilings > 0, 5)
    assert tries.max() == 5
    assert abs((status == Status.TRIES_USED_UP).mean() - 0.9**5) < 4 * 0.5 / np.sqrt(20_000)


@given(st.lists(st.sampled_from([0.0, 0.5, 1.0, np.nan, -1.0]), min_size=100, max_size=100))
def test_every_job_gets_its_own_outcome(ceilings):
    ceilings = np.array(ceilings, np.float32)
    wanted, possible = ceilings != -1, ceilings > 0
    values, status, tries = map(np.asarray, below(jax.random.key(1), ceilings, wanted, 60))
    assert ((values > 0) & (values < ceilings) & (status == Status.OK))[possible].all()
    assert (status[ceilings == 0] == Status.TRIES_USED_UP).all()
    assert (status[np.isnan(ceilings)] == Status.NOT_FINITE).all()
    assert (values[~wanted] == -1).all()
    assert (tries[~wanted] == 0).all()


def test_a_hopeless_group_is_given_up_and_the_other_is_served(key):
    groups = jnp.repeat(jnp.arange(2), 500)
    ceilings, wanted = jnp.where(groups > 0, 0.5, 0.0), groups >= 0
    _, status, tries = below(key, ceilings, wanted, 1000, GiveUp(groups, False))
    assert set(status[:500].tolist()) == {Status.TRIES_USED_UP, Status.ABANDONED}
    assert (status[500:] == Status.OK).all()
    assert tries.sum() < 20 * 1000
    assert (
        below(key, ceilings, wanted, 1000, GiveUp(groups, True)).status[500:] == Status.ABANDONED
    ).all()
