"""The samplers for several series keep the joint distribution of parameters, paths and returns."""

import numpy as np
import pytest

from benchmarks.accuracy.panel_joint import MODELS, changes
from benchmarks.gpu.cuda_export import target_of
from jaxsv.analysis.panel.labels import reordered, settled
from jaxsv.mcmc.registry import PANEL_SAMPLERS, choose_sampler

REPLICATIONS = {"factor": 1500, "heavy": 1500, "correlated": 400}


def test_every_sampler_has_a_joint_test():
    chosen = (choose_sampler(target_of(MODELS[name], 20), "auto", {}) for name in REPLICATIONS)
    assert {sampler.name for sampler in chosen} == set(PANEL_SAMPLERS)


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
    order, signs = settled(mixed, True)
    np.testing.assert_array_equal(reordered(mixed, order, (1,)) * signs[:, None], draws)
