"""`JointNUTS` for a panel with a Gaussian state. A day costs the cube of the state's size."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.engines.gaussian import Sites, means
from jaxsv.engines.panel.eis import PanelEIS, conditioned, excess
from jaxsv.mcmc.modes import params_at
from jaxsv.mcmc.nuts import JointNUTS
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.panel.base import panel_days
from jaxsv.numerics.matrices import product


class PanelNUTS(JointNUTS):
    """NUTS on the parameters and the path. What it keeps of the path is the state a[t]."""

    def unsupported_reason(self, target: Target) -> str | None:
        return PanelEIS().unsupported_reason(target.model)

    def advice(self, tuning: Any) -> str:
        return "raise acceptance= to 0.95 or more, and warmup="

    def normal_count(self, target: Target) -> int:
        model: Any = target.model
        return model.state_size * (len(target.data.y) + 1)

    def sites(self, target: Target, at: Position, key: PRNGKeyArray) -> Sites:
        engine = PanelEIS()
        problem: tuple[Any, Any, Any] = target.model, params_at(target, at), target.data
        return engine.prepare_afresh(*problem, key).warm_start

    def path(
        self, target: Target, sites: Any, at: Position, u: Array
    ) -> tuple[Array, Float[Array, "T m"]]:
        model: Any = target.model
        params, normals = target.params(at), u.reshape(-1, model.state_size)
        posterior = conditioned(model, params, sites)
        drawn = posterior._replace(
            first_offset=posterior.first_offset + posterior.first_root @ normals[0],
            offset=posterior.offset + jax.vmap(product)(posterior.root, normals[1:]),
        )
        path, days = means(drawn), panel_days(model, params, target.data)
        rest = jnp.sum(jax.vmap(partial(excess, model, params))(days, sites, path.signal))
        return posterior.log_normaliser + rest - u @ u / 2, path.joint[:, : model.state_size]
