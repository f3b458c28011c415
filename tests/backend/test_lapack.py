"""The factorisations agree with JAX's, and never make a batch that JAX would divide."""

import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsv
from jaxsv.backend import lapack, programs
from tests.support.cases import quick

RIGHT = np.arange(10.0).reshape(5, 2)
ROUTINES = {
    "cholesky": (lapack.cholesky, jnp.linalg.cholesky),
    "invert_lower": (lapack.invert_lower, lambda x: jnp.linalg.inv(jnp.tril(x))),
    "solve": (
        lambda x: lapack.solve(x, RIGHT * x[0, 1]),
        lambda x: jnp.linalg.solve(x, RIGHT * x[0, 1]),
    ),
    "eigh": (lapack.eigh, jnp.linalg.eigh),
}


def largest_work(text):
    """The most that any batched LAPACK call of a lowered program has to do, as batch times n^3."""
    calls = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)x(\d+)x(\d+)xf", text)
    return max(
        (math.prod(map(int, [*batch.split("x"), n, n, m])) for batch, n, m in calls), default=0
    )


@pytest.mark.parametrize("name", ROUTINES)
def test_values_and_derivatives_are_jaxs_in_nested_batches(name, x64):
    noise = np.random.default_rng(0).normal(size=(3, 70, 5, 5))
    matrices = np.diag([3.0, 5, 7, 9, 11]) + 0.2 * noise

    def results(routine, matrix):
        def total(scale):
            parts = jax.tree.leaves(routine(matrix + scale * matrix**2))
            return sum(jnp.sum(jnp.cos(part) * np.arange(1, part.shape[-1] + 1)) for part in parts)

        return total(0.0), jax.grad(total)(0.0), jax.hessian(total)(0.0)

    ours, theirs = (jax.vmap(jax.vmap(partial(results, routine))) for routine in ROUTINES[name])
    np.testing.assert_allclose(quick(ours)(matrices), quick(theirs)(matrices), rtol=1e-8, atol=1e-9)
    work = [largest_work(jax.jit(one).lower(matrices).as_text()) for one in (ours, theirs)]
    assert 0 < work[0] <= lapack.WORK < work[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [jaxsv.MultivariateGARCH(kind="dcc"), jaxsv.WishartSV()], ids=repr
)
def test_no_program_for_six_series_can_block_xlas_threads(model, monkeypatch):
    work, compile_with = [], programs.compile_with

    def spy(lowered, options):
        work.append(largest_work(lowered.as_text()))
        return compile_with(lowered, options)

    monkeypatch.setenv("JAXSV_CACHE", "off")
    monkeypatch.setattr(programs, "compile_with", spy)
    noise = np.random.default_rng(0).standard_t(6, size=(250, 7))
    fit, _ = jaxsv.runtime.reporting.quietly(jaxsv.fit, model, noise[:, 1:] + noise[:, :1])
    jaxsv.runtime.reporting.quietly(lambda: (fit.forecast(3), fit.covariance(), fit.residuals()))
    assert 0 < max(work) <= lapack.WORK
