"""Every engine and sampler exports for CUDA under `jit` and `vmap`, with no host callback.

Each takes its simplest model here. `benchmarks/gpu/cuda_export.py` tries many more.
"""

import functools

import pytest

import jaxsv
from benchmarks.gpu.cuda_export import export_likelihood, export_step, rounded_products, target_of
from jaxsv.engines.registry import ENGINES, choose_engine, methods
from jaxsv.mcmc.registry import SAMPLERS

UNIVARIATE = jaxsv.SV(mean="zero"), jaxsv.SwitchingSV(mean="zero"), jaxsv.GARCH(mean="zero")
PANELS = (
    jaxsv.MultivariateSV(mean="zero"),
    jaxsv.FactorSV(factors=1, mean="zero"),
    jaxsv.MultivariateGARCH(mean="zero"),
)


@functools.cache
def target(model):
    return target_of(model, days=2, series=2)


@pytest.mark.parametrize("kind", ENGINES, ids=lambda kind: kind.__name__)
@pytest.mark.slow
def test_a_likelihood_and_its_gradient_export(kind):
    def runs(model):
        return kind.name in methods(model) and type(choose_engine(model, kind.name, {})) is kind

    chosen = next(one for one in map(target, UNIVARIATE + PANELS) if runs(one.model))
    options = {"nodes": 48} if hasattr(kind(), "nodes") else {}
    assert not rounded_products(export_likelihood(chosen, kind.name, **options))


@pytest.mark.parametrize(
    ("name", "models"),
    [
        *(pytest.param(name, UNIVARIATE[::-1] + PANELS, id=name) for name in SAMPLERS),
        pytest.param("nuts_joint", PANELS, id="nuts_joint of a panel"),
    ],
)
@pytest.mark.slow
def test_a_step_exports(name, models):
    kind = SAMPLERS[name]
    chosen = next(one for one in map(target, models) if kind().unsupported_reason(one) is None)
    assert not rounded_products(export_step(chosen, name))
