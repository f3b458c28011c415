"""The named sets of priors. Each set applies to those of its parameters that are free."""

import math

import numpy as np

from jaxsv.core.errors import InputError
from jaxsv.distributions import priors as families
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.joint import Stationary
from jaxsv.domains.scalar import Domain
from jaxsv.mcmc.priors.shares import part_count


def _ksc(free: dict[str, Domain]) -> dict[str, Distribution]:
    """The priors of Kim, Shephard and Chib (1998)."""
    whole = {
        "mu": families.norm(scale=math.sqrt(10)),
        "phi": families.correlation(20, 1.5),
        "sigma**2": families.invgamma(2.5, scale=0.025),
    }
    members = {s: prior for s, prior in whole.items() if s.removesuffix("**2") in free}
    if not members or any(isinstance(free.get(s), Stationary) for s in members):
        raise InputError(
            "the priors 'ksc' are for the mu, phi and sigma of an AR(1) log-variance, which are not"
            " free here; give priors by name"
        )
    return members


def _stephens(free: dict[str, Domain]) -> dict[str, Distribution]:
    """The families of Stephens (2006). He gives no hyperparameters, so those are ours."""
    parts: dict[str, Domain] = {name: free[name] for name in ("alpha", "beta") if name in free}
    if "alpha" not in parts or parts["alpha"].bounds[0] != 0:
        raise InputError(
            "the priors 'stephens' are for the omega, alpha and beta of a GARCH model other than"
            " EGARCH, which are not free here; give priors by name"
        )
    members = {",".join(parts): families.dirichlet(np.ones(part_count(parts)))}
    return members | ({"omega": families.lognorm(5)} if "omega" in free else {})


SETS = {"ksc": _ksc, "stephens": _stephens}
# The constraints that can truncate a prior (a model's `limits`), and the models that have each.
LIMITS = {
    "stationary": "it is for GARCH of any kind but 'igarch'",
    "fourth_moment": "it is for GARCH of the kinds 'arch', 'garch', 'gjr' and 'gqarch'",
}
