"""The prior of each parameter, as a density over the unconstrained coordinates of a position.

`given` converts a user's distribution, `sets` holds the named sets, and `shares` splits a joint
Dirichlet. `choice` picks and checks each parameter's distribution, and wraps it in one of the
classes of `kinds`.
"""

from jaxsv.mcmc.priors.choice import Priors, layers_of, priors_of
from jaxsv.mcmc.priors.kinds import Framed, Prior, frame_of

__all__ = ["Framed", "Prior", "Priors", "frame_of", "layers_of", "priors_of"]
