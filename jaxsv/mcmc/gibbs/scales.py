"""Returns with t errors, made normal by a draw of each day's scale.

With e = z S^-1 sqrt(nu - 2), S^2 ~ chi2(nu) and z given the shock N(w, 1 - rho^2), a multiple R of
S has the conditional density R^(k-1) exp(b R - R^2 / 2), where k = nu + 1 and b is 0 without
leverage. Let m solve m^2 = b m + k. Then v = R / m has, per unit of log v, the log-density

    k (log v - v + 1) - m^2 (v - 1)^2 / 2  <=  k (log v - (v^p - 1) / p),

for p = 2 k / (2 k - min(m^2, k)). The right side makes v^p a gamma variable, and is the envelope.
The scales are drawn anew before each move of the path, so no parameter is conditioned on them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsv.core.types import Scalar
from jaxsv.distributions.errors import Normal, StudentT
from jaxsv.mcmc.gibbs.noise import first_kept, gamma_trial
from jaxsv.mcmc.gibbs.path import Path, PathLaw, Series
from jaxsv.numerics.special import fast_exp

ROUNDS = 5000  # about four are needed; a day that outlasts these is reported as a failure


def unsupported_scale_reason(model: Any) -> str | None:
    """Why the model's returns cannot be made normal, or None."""
    if type(model.scaled_law) in (Normal, StudentT):
        return None
    return (
        "it needs a return that is the volatility times a normal or t error, with no term added;"
        " method='block' takes any"
    )


def normal_returns(law: PathLaw, x: Path, key: PRNGKeyArray) -> tuple[Series, Bool[Array, ""]]:
    """exp(h / 2) z for each day, given the path, and whether the draw failed."""
    u, observed, _ = law.days
    if type(law.model.scaled_law) is Normal:
        return u, jnp.bool_(False)
    nu, (g, eta) = law.params["nu"], law.signal(x)
    variance = 1 if law.rho is None else 1 - law.rho**2
    e = u * fast_exp(-(law.mean + g) / 2)
    unit = jax.lax.rsqrt(nu - 2 + e**2 / variance)
    tilt = None if law.rho is None else e * unit * eta * (law.rho / variance)
    chi, found = tilted_chi(nu + 1, tilt, key, observed)
    return u * unit * chi, (found != observed).any()


def tilted_chi(
    k: Scalar, b: Series | None, key: PRNGKeyArray, wanted: Bool[Array, " T"]
) -> tuple[Series, Bool[Array, " T"]]:
    """Draws of R, and which were found."""
    m = jnp.sqrt(k) if b is None else b / 2 + jnp.sqrt(b**2 / 4 + k)
    shape = k - jnp.minimum(m**2, k) / 2  # k / p

    def trial(z: Series) -> tuple[Series, Series]:
        log_power, log_keep = gamma_trial(shape, z)
        v = fast_exp(log_power * (shape / k))
        if b is not None:
            log_keep += shape * (fast_exp(log_power) - 1) - (v - 1) * (k + m**2 * (v - 1) / 2)
        return m * v, log_keep

    return first_kept(trial, key, jnp.ones(len(wanted), k.dtype), wanted, ROUNDS)
