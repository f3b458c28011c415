"""Returns with t errors, made normal by drawing each day's scale.

A standardised t error is e = z sqrt(nu - 2) / S, where S^2 ~ chi2(nu). Given the volatility shock,
z is N(rho eta, 1 - rho^2). Given e as well, a known multiple R of S has a density proportional to

    R^(k-1) exp(b R - R^2 / 2),    k = nu + 1,

where the tilt b is 0 without leverage. R is drawn by rejection. Let m solve m^2 = b m + k, and let
v = R / m. The log density of log v is, up to a constant,

    k (log v - v + 1) - m^2 (v - 1)^2 / 2  <=  k (log v - (v^p - 1) / p),

where p = 2 k / (2 k - min(m^2, k)). The right side is the envelope: under it, v^p is a gamma
variable.

The scales are drawn anew before each update of the path, and then discarded. So the updates of the
parameters do not condition on them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsv.core.types import Scalar
from jaxsv.distributions.errors import Normal, StudentT
from jaxsv.mcmc.gibbs.path import Path, Series, StateSpace
from jaxsv.mcmc.variates import gamma_candidate, rejection_sample
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import Model
from jaxsv.numerics.special import fast_exp

MAX_ROUNDS = 5000  # of rejection. About four are needed; running out is reported as a failure


def unsupported_scale_reason(model: Model) -> str | None:
    """Return why the model's returns cannot be made normal, or None if they can."""
    if isinstance(model, GaussianStateModel) and type(model.scaled_errors) in (Normal, StudentT):
        return None
    return (
        "it needs a return that is the volatility times a normal or t error, with no term added;"
        " method='block' has no such limit"
    )


def normal_returns(ssm: StateSpace, x: Path, key: PRNGKeyArray) -> tuple[Series, Bool[Array, ""]]:
    """Draw exp(h / 2) z for each day given the path, and return whether the draw failed."""
    u, observed, _ = ssm.days
    if type(ssm.model.scaled_errors) is Normal:
        return u, jnp.bool_(False)
    nu, (g, eta) = ssm.params["nu"], ssm.signal(x)
    variance = 1 if ssm.rho is None else 1 - ssm.rho**2
    e = u * fast_exp(-(ssm.mean + g) / 2)
    unit = jax.lax.rsqrt(nu - 2 + e**2 / variance)
    tilt = None if ssm.rho is None else e * unit * eta * (ssm.rho / variance)
    chi, drawn = tilted_chi(nu + 1, tilt, key, observed)
    return u * unit * chi, (drawn != observed).any()


def tilted_chi(
    k: Scalar, b: Series | None, key: PRNGKeyArray, wanted: Bool[Array, " T"]
) -> tuple[Series, Bool[Array, " T"]]:
    """Draw R for each wanted day, and return which draws succeeded."""
    m = jnp.sqrt(k) if b is None else b / 2 + jnp.sqrt(b**2 / 4 + k)
    shape = k - jnp.minimum(m**2, k) / 2  # k / p

    def propose(z: Series) -> tuple[Series, Series]:
        log_power, log_accept = gamma_candidate(shape, z)
        v = fast_exp(log_power * (shape / k))
        if b is not None:
            log_accept += shape * (fast_exp(log_power) - 1) - (v - 1) * (k + m**2 * (v - 1) / 2)
        return m * v, log_accept

    return rejection_sample(propose, key, jnp.ones(len(wanted), k.dtype), wanted, MAX_ROUNDS)
