import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbridge as jb
from jaxbridge.core.precision import in_float64
from jaxbridge.jobs.folder import _data_digest


def observed(covariates):
    return jb.Observations([0, 1, 2], [4, 5, 6], covariates=covariates)


def as_lists(data):
    return {name: column.tolist() for name, column in data.covariates.items()}


def test_a_frame_is_matched_by_position():
    frame = pd.DataFrame({"age": [3, 2, 1], "ill": [True, False, True], 7: 0.5}, index=[2, 1, 0])
    for given in (frame, frame.convert_dtypes(), frame.astype(object), frame.to_dict("list")):
        data = observed(given)
        assert as_lists(data) == {"age": [3, 2, 1], "ill": [1, 0, 1], "7": [0.5] * 3}
        assert all(column.dtype == np.float64 for column in data.covariates.values())
    assert observed(None).covariates == {}


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"a": [1, "x", 3]}, r"\['a'\]\[1\] is 'x', which is not a number"),
        ({"a": [1, 2]}, r"\['a'\] must hold 3 numbers"),
        ({"a": 1.0}, r"\['a'\] must hold 3 numbers"),
        ({"a": [1, [2, 3], 4]}, r"\['a'\] must hold one number"),
        ({"a": [1, None, 3]}, r"\['a'\]\[1\] is missing"),
        ({"a": pd.array([True, False, None])}, r"\['a'\]\[2\] is missing"),
        ({"a": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, r"\['a'\]\[1\] is missing"),
        ({"a": [1, 2, -np.inf]}, r"\['a'\]\[2\] is -inf"),
        ({"a": np.arange(3).astype("datetime64[D]")}, r"\['a'\] must hold real numbers"),
        (pd.DataFrame(np.ones((3, 2)), columns=["a", "a"]), "more than one covariate 'a'"),
        (pd.Series([1, 2, 3]), "dict of columns"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        observed(covariates)


def test_covariates_may_be_traced():
    def total(column):
        data = observed({"a": column, "high": column > 1})
        return (data.covariates["a"] * data.covariates["high"]).sum()

    assert jax.jit(jax.grad(total))(jnp.arange(3.0)).tolist() == [0, 0, 1]


@pytest.mark.parametrize("start", [2025.37, 1.7e9])
@pytest.mark.parametrize("named", [False, True])
def test_digits_survive_jit_in_float32(start, named):
    times = start + np.array([0, 1e-3, 2e-3])
    data = jb.Observations(times, times, covariates={"a": times} if named else None)

    def errors(data):
        data = data._with_all_digits()
        columns = data.times, data.values, *data.covariates.values()
        return tuple(abs(column - times).max() for column in columns)

    with jax.enable_x64(False):
        found = jax.jit(lambda data: in_float64(errors, np.float32, data))(data)
    assert list(map(float, found)) == [0] * (2 + named)


def test_only_covariates_change_the_digest():
    stored = hashlib.sha256(b"null" + np.array([0, 1, 2, 4, 5, 6, 0, 1], "<f8").tobytes())
    assert _data_digest(observed(None)) == _data_digest(observed({})) == stored.hexdigest()
    a, b = [1, 2, 3], [1, 2, 4]
    different = [None, {"a": a}, {"a": b}, {"b": a}, {"a": a, "b": b}, {"a": b, "b": a}]
    assert len({_data_digest(observed(own)) for own in different}) == len(different)
    assert _data_digest(observed({"a": a, "b": b})) == _data_digest(observed({"b": b, "a": a}))
