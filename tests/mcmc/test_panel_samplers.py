"""The samplers for several series keep the joint distribution of parameters, paths and returns."""

import numpy as np
import pytest

import jaxsv
from benchmarks.accuracy.panel_joint import MODELS, changes
from benchmarks.gpu.cuda_export import target_of
from jaxsv.analysis.panel.labels import align_factors, reordered
from jaxsv.mcmc.registry import SAMPLERS, choose_sampler

REPLICATIONS = {"factor": 1500, "heavy": 1500, "correlated": 400}


def test_every_sampler_has_a_joint_test():
    targets = [target_of(MODELS[name], 20) for name in REPLICATIONS]
    able = {name for name, kind in SAMPLERS.items() if not kind().unsupported_reason(targets[0])}
    assert {choose_sampler(target, "auto", {}).name for target in targets} == able


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (jaxsv.FactorSV(), "marginal", "one series; use one of 'gibbs', 'nuts_joint'"),
        (
            jaxsv.WishartSV(),
            "auto",
            "no method can sample.*'nuts', 'pmmh': it needs a model of one",
        ),
    ],
)
def test_a_sampler_of_one_series_rejects_a_panel(model, method, message):
    with pytest.raises(jaxsv.InputError, match=message):
        choose_sampler(target_of(model, 20), method, {})


@pytest.mark.parametrize(("name", "replications"), REPLICATIONS.items())
@pytest.mark.slow
def test_the_joint_distribution_is_kept(name, replications, x64):
    z, moved = changes(name, replications, sweeps=4)
    assert moved > 0.9 and np.abs(z).max() < 4 and np.mean(z**2) < 1.7


def test_switched_signs_and_places_are_undone():
    rng = np.random.default_rng(0)
    true = np.array([[2, 0, 0.1], [1.5, 1, 0], [0, -0.8, 0.5], [-1, 0.3, 0.6]])
    draws = true + 0.05 * rng.normal(size=(50, 4, 3))
    places = rng.permuted(np.tile(np.arange(3), (50, 1)), axis=1)
    mixed = reordered(draws, places, (1,)) * rng.choice([-1, 1], (50, 1, 3))
    order, signs = align_factors(mixed, True)
    np.testing.assert_array_equal(reordered(mixed, order, (1,)) * signs[:, None], draws)
