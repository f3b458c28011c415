"""The prior of each parameter, on the unconstrained coordinates that a sampler moves."""

from jaxsv.estimators.mcmc.priors.choice import Priors, priors_of
from jaxsv.estimators.mcmc.priors.kinds import Prior

__all__ = ["Prior", "Priors", "priors_of"]
