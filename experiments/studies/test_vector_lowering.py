"""Every vector sampler lowers for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
from test_export import foreign_in, lowered
from vector_cases import Linear

import jaxbridge as jb


class Turning(jb.VectorDiffusion):
    """Its stationary law is not right, which makes no difference to what is compiled."""

    rate: float

    def drift(self, x):
        return -self.rate * x**3

    def diffusion(self, x):
        return jnp.eye(4) + jnp.outer(x, x)

    def log_stationary(self, x):
        return -x @ x

    def sample_stationary(self, key):
        return jax.random.normal(key, (4,))


def test_lowers_for_cuda(monkeypatch):
    """In four dimensions, where the algebra is the library's."""
    data = jb.Observations(np.arange(3.0), np.eye(4)[:3])

    def program(key, models):
        def gradient(model):
            return jax.grad(lambda model: jb.log_likelihood(key, model, data))(model)

        return [(jb.impute(key, model, data, num_samples=8), gradient(model)) for model in models]

    monkeypatch.setattr("jax.default_backend", lambda: "gpu")  # for a GPU's form of the program
    models = Turning(1.0), Linear(np.eye(4), np.zeros(4), np.eye(4))
    assert foreign_in(lowered(program, models).mlir_module()) == set()
