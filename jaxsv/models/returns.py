"""The law of a return, net of its known mean, given the log-variance h.

u = premium term + exp(h / 2) e + noise + jump

Given whether there is a jump, the last two terms are one normal. So u is a mixture of one or two
cases, in each of which e is seen through normal noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.distributions.errors.noisy import Blur, Chance, Sharp
from jaxsv.distributions.priors import Distribution, beta, halfnorm, lognorm, norm
from jaxsv.domains.scalar import Domain, Interval, Positive, Real
from jaxsv.models.theory import Split
from jaxsv.numerics.special import log_add

IN_MEAN = {"volatility": 0.5, "variance": 1.0}  # the premium multiplies exp(this * h)


class _Noise(NamedTuple):
    """`from_normal` takes the first two, `to_normal` the others, and both the law's own."""

    added: Scalar
    jump: Scalar
    case: Scalar
    chance: Chance


class ReturnLaw(Spec):
    """An error law, scaled by the volatility, and the terms that are added to it."""

    errors: ErrorLaw
    in_mean: str | None = None
    noise: bool = False
    jumps: bool = False

    @property
    def parameters(self) -> dict[str, Domain]:
        """Those of the error law, then those of the added terms."""
        domains = dict(self.errors.parameters)
        if self.in_mean:
            domains["premium"] = Real(units=0 if self.in_mean == "volatility" else -1)
        if self.noise:
            domains["noise"] = Positive(search=(0.01, 2.0), units=1)
        if self.jumps:
            domains["jump_prob"] = Interval(low=0.0, high=1.0, margin=1e-4)
            domains["jump_mean"] = Real(units=1)
            domains["jump_sd"] = Positive(search=(0.05, 100.0), units=1)
        return domains

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """For returns with a standard deviation of 1. Jumps are rare, and large."""
        priors = dict(self.errors.default_priors)
        if self.in_mean:
            priors["premium"] = norm()
        if self.noise:
            priors["noise"] = halfnorm()
        if self.jumps:
            priors["jump_prob"] = beta(2, 50)
            priors["jump_mean"] = norm(scale=3)
            priors["jump_sd"] = lognorm(0.75, scale=3)
        return priors

    def start(self, scale: Scalar) -> dict[str, Any]:
        """Where a fit starts them, for returns of this typical size."""
        jumps = {"jump_prob": 0.01, "jump_mean": 0.0, "jump_sd": 3 * scale}
        return self.errors.start | {"premium": 0.0, "noise": 0.3 * scale} | jumps

    def mean(self, params: Params, h: Scalar) -> Scalar:
        """E[u | h]."""
        premium = self.premium(params, h)
        return premium + params["jump_prob"] * params["jump_mean"] if self.jumps else premium

    def split(self, params: Params) -> Split | None:
        """The error law, and the cumulants of the noise and the jump. None with a premium."""
        if self.in_mean:
            return None
        cumulants = [0.0, params["noise"] ** 2 if self.noise else 0.0, 0.0, 0.0]
        if self.jumps:
            m, v = params["jump_mean"], params["jump_sd"] ** 2
            sizes = m, m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2
            a, b, c, d = (params["jump_prob"] * size for size in sizes)
            fourth = d - 4 * a * c - 3 * b**2 + 12 * a**2 * b - 6 * a**4
            cumulants = [a, cumulants[1] + b - a**2, c - 3 * a * b + 2 * a**3, fourth]
        return Split(self.errors, None if self._plain else jnp.array(cumulants))

    def premium(self, params: Params, h: Scalar) -> Scalar:
        """The in-mean term."""
        if not self.in_mean:
            return jnp.zeros_like(h)
        return params["premium"] * jnp.exp(IN_MEAN[self.in_mean] * h)

    def _error(self, params: Params, h: Scalar, u: Scalar) -> Scalar:
        return (u - self.premium(params, h) if self.in_mean else u) * jnp.exp(-h / 2)

    @property
    def _plain(self) -> bool:
        return not (self.noise or self.jumps)

    def _cases(self, params: Params, h: Scalar, u: Scalar) -> list[tuple[Any, Blur]]:
        """The log-probability of no jump and then of a jump, each with what it says of e."""
        law, x, shrink = self.errors, self._error(params, h, u), jnp.exp(-h / 2)
        spread = (params["noise"] * shrink) ** 2 if self.noise else 0.0
        calm = law.blur(params, x, jnp.asarray(spread)) if self.noise else Sharp(law, params, x)
        if not self.jumps:
            return [(0.0, calm)]
        wider = spread + (params["jump_sd"] * shrink) ** 2
        jump = law.blur(params, x - params["jump_mean"] * shrink, wider)
        return [(jnp.log1p(-params["jump_prob"]), calm), (jnp.log(params["jump_prob"]), jump)]

    def log_density(self, params: Params, h: Scalar, u: Scalar) -> Scalar:
        """log p(u | h)."""
        if self._plain:
            return self.errors.log_density(params, self._error(params, h, u)) - h / 2
        cases = self._cases(params, h, u)
        return log_add(*(odds + case.log_density() for odds, case in cases)) - h / 2

    def log_tilt(
        self, params: Params, h: Scalar, u: Scalar, mean: Scalar, variance: Scalar
    ) -> Scalar:
        """The change in log p(u | h) when the normal z behind e is N(mean, variance)."""
        if self._plain:
            return self.errors.log_tilt(params, self._error(params, h, u), mean, variance)
        cases = self._cases(params, h, u)
        tilted = log_add(*(odds + case.log_tilted(mean, variance) for odds, case in cases))
        return tilted - log_add(*(odds + case.log_density() for odds, case in cases))

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Random numbers, besides z, for `from_normal` and, independently, for `to_normal`."""
        if self._plain:
            return self.errors.draw_noise(params, key, shape)
        keys, dtype = jax.random.split(key, 3), jnp.result_type(float, *params.values())
        normals = jax.random.normal(keys[0], (2, *shape), dtype)
        uniforms = jax.random.uniform(keys[1], (3, *shape), dtype)
        chance = Chance(uniforms[0], normals[0], self.errors.draw_noise(params, keys[2], shape))
        return _Noise(normals[1], uniforms[1], uniforms[2], chance)

    def from_normal(self, params: Params, h: Scalar, z: Scalar, noise: Any) -> Scalar:
        """A draw of u given h and z."""
        e = self.errors.from_normal(params, z, noise if self._plain else noise.chance.errors)
        u = self.premium(params, h) + jnp.exp(h / 2) * e
        if self._plain:
            return u
        deviation = params["noise"] if self.noise else 0.0
        added = deviation * noise.added
        if not self.jumps:
            return u + added
        jump = params["jump_mean"] + jnp.hypot(deviation, params["jump_sd"]) * noise.added
        return u + jnp.where(noise.jump < params["jump_prob"], jump, added)

    def to_normal(self, params: Params, h: Scalar, u: Scalar, noise: Any) -> Scalar:
        """A draw of z given h and u."""
        if self._plain:
            return self.errors.to_normal(params, self._error(params, h, u), noise)
        cases = self._cases(params, h, u)
        draws = [case.draw_normal(noise.chance) for _, case in cases]
        if not self.jumps:
            return draws[0]
        calm, jump = (odds + case.log_density() for odds, case in cases)
        return jnp.where(noise.case < jax.nn.sigmoid(jump - calm), draws[1], draws[0])

    def normal_score(self, params: Params, h: Scalar, u: Scalar) -> Scalar | None:
        """z, where h and u fix it."""
        return self.errors.normal_score(params, self._error(params, h, u)) if self._plain else None

    def normal_cumulants(self, params: Params, h: Scalar, u: Scalar) -> tuple[Scalar, ...] | None:
        """The first five cumulants of z given h and u, where it is nearly normal."""
        if not self._plain:
            return None
        return self.errors.normal_cumulants(params, self._error(params, h, u))
