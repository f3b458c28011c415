"""The Gibbs sampler of a factor model. A sweep's cost is linear in the series and in the days."""

from jaxsv.mcmc.factor.sweep import FactorGibbs

__all__ = ["FactorGibbs"]
