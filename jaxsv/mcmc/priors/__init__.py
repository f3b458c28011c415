"""The prior of each parameter, on the unconstrained coordinates that a sampler moves."""

from jaxsv.mcmc.priors.choice import Priors, layers_of, priors_of
from jaxsv.mcmc.priors.kinds import Framed, Prior, frame_of

__all__ = ["Framed", "Prior", "Priors", "frame_of", "layers_of", "priors_of"]
