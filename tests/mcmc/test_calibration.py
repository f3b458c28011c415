"""Simulation-based calibration of every kernel. The benchmark runs more replications."""

import pytest

from benchmarks.accuracy.calibration import CASES, calibrate
from jaxsv.mcmc.registry import SAMPLERS

KERNELS = [
    "marginal, float32",
    "marginal, common keys",
    "single_move, jpr",
    "single_move, gaussian",
    "single_move, rejection",
    "mixture, leverage",
    "block",
    "nuts",
    "nuts_joint",
    "pmmh",
]


def test_every_sampler_of_one_series_is_calibrated():
    assert {CASES[name].sampler.name for name in KERNELS} == set(SAMPLERS)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_the_ranks_of_the_truth_are_uniform(name):
    assert calibrate(name, 60) > 1e-3


@pytest.mark.slow
def test_a_bug_in_the_float32_likelihood_fails_the_calibration():
    assert calibrate("bug: the float32 likelihood doubles the variance", 60) < 1e-6
