"""blackjax's No-U-Turn sampler, on the marginal likelihood or on the parameters and path together.

The parameters are whitened by a covariance that the warm-up estimates. The path is written as the
normals u of a Gaussian approximation at the current parameters, with quadratic sites g[t] that stay
fixed. So u is nearly standard normal whatever the parameters are, and

    log p(y, u) = log E_prior[prod g[t]] + sum of log(p(y[t] | signal) / g[t]) + log N(u; 0, I).
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import heavy, program
from jaxsv.core.errors import check_count, check_share
from jaxsv.core.spec import Count
from jaxsv.engines.eis import EIS
from jaxsv.engines.gaussian import Sites, condition, deviations, means, recentre
from jaxsv.engines.mode import prior_signal
from jaxsv.engines.results import States
from jaxsv.mcmc.base import Draw, Kernel, Report, Sampler
from jaxsv.mcmc.integration import Integrator, best_engine, for_tracing, paths
from jaxsv.mcmc.modes import find_modes, params_at
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import days_of
from jaxsv.numerics.keys import fold
from jaxsv.numerics.small import positive_part

WINDOWS = 0.15, 0.4, 0.8  # of the warm-up: the covariance is estimated between each and the next
TRUST = 20  # the number of draws that the last covariance counts as


class State(NamedTuple):
    """A point with its log-density and gradient. `normals` is u, or empty."""

    position: Position
    normals: Float[Array, " n"]
    log_density: Float[Array, ""]
    gradient: tuple[Position, Float[Array, " n"]]


class Tuning(NamedTuple):
    """The square root of the parameters' covariance, the step size, and any sites."""

    root: Float[Any, "p p"]
    step_size: Float[Array, ""]
    sites: Sites | None = None


class _NUTS(Sampler):
    """The options of both samplers.

    Args:
        warmup: the steps of each chain that tune it.
        acceptance: the rate that the step size aims for. A higher one has fewer divergences.
    """

    warmup: int = 150
    acceptance: float = 0.85

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, 20, 10**6)
        check_share("acceptance", self.acceptance, zero=False, one=False)
        object.__setattr__(self, "acceptance", float(self.acceptance))

    def log_likelihood(self, target: Target, tuning: Tuning, at: Position, u: Array) -> Array:
        """log p(y, u | parameters), up to a constant."""
        raise NotImplementedError

    def normal_count(self, target: Target) -> int:
        """The length of u."""
        return 0

    def sites(self, target: Target, at: Position, key: PRNGKeyArray) -> Sites | None:
        """Those that suit the positions around this one."""
        return None

    def advice(self, tuning: Tuning) -> str:
        return "raise acceptance= to 0.95 or more, and warmup=; or use method='marginal'"

    def chunk(self, tuning: Tuning) -> int:
        return 1

    def kernel(self, target: Target, tuning: Tuning) -> Kernel:
        import blackjax

        root = tuning.root

        def log_density(point: tuple[Position, Array]) -> Array:
            return target.weighed(point[0], self.log_likelihood(target, tuning, *point))

        def init(at: Position, key: PRNGKeyArray) -> State:
            u = jax.random.normal(key, (self.normal_count(target),), at.dtype)
            return State(at, u, *jax.value_and_grad(log_density)((at, u)))

        def step(key: PRNGKeyArray, state: State) -> tuple[State, Any]:
            at, u, value, (slope, u_slope) = state
            whitened = (solve_triangular(root, at, lower=True), u), value, (slope @ root, u_slope)
            ((x, u), value, (slope, u_slope)), info = blackjax.nuts.build_kernel()(
                key,
                blackjax.mcmc.hmc.HMCState(*whitened),
                lambda point: log_density((root @ point[0], point[1])),
                tuning.step_size,
                jnp.ones(len(at) + len(u), at.dtype),
                max_num_doublings=8,
            )
            slope = solve_triangular(root, slope, lower=True, trans="T")
            return State(root @ x, u, value, (slope, u_slope)), (info, key)

        return Kernel(init, step)

    def read(self, target: Target, state: State, info: Any) -> Draw:
        failed = info[0].is_divergent | ~jnp.isfinite(state.log_density)
        return Draw(state.position, info[0].acceptance_rate, failed, key=fold(info[1], 2**31 - 4))

    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Tuning, State]:
        centre, covariance, _ = find_modes(target, key)[0]
        size: Any = np.asarray(0.25, centre.dtype)
        tuning = Tuning(np.linalg.cholesky(covariance), size, self.sites(target, centre, key))
        states = _dispersed(self, Count(value=chains), target, tuning, centre, fold(key, 0))
        ends, seen = [int(share * self.warmup) for share in WINDOWS], list[np.ndarray]()
        averaging = _restart(size)
        for index in range(self.warmup):
            states, draws = self.advance(target, tuning, states, fold(key, index + 1))
            averaging, size, settled = _average(self, averaging, draws.acceptance)
            tuning, seen = tuning._replace(step_size=size), [*seen, np.asarray(states.position)]
            if index in ends[1:]:
                away = np.concatenate(seen) - np.concatenate(seen).mean(0)
                covariance = (away.T @ away + TRUST * covariance) / (len(away) + TRUST)
                tuning = tuning._replace(root=np.linalg.cholesky(covariance))
                averaging = _restart(settled)
            seen = [] if index in ends else seen
            report((index + 1) / self.warmup)
        return tuning._replace(step_size=settled), states


class MarginalNUTS(_NUTS):
    """NUTS on the parameters, with the gradient of the exact likelihood."""

    name: ClassVar[str] = "nuts"
    description: ClassVar[str] = "NUTS on the parameters, with the exact likelihood"

    def unsupported_reason(self, target: Target) -> str | None:
        return "it has no exact likelihood" if best_engine(target).simulated else None

    def log_likelihood(self, target: Target, tuning: Tuning, at: Position, u: Array) -> Array:
        engine = for_tracing(best_engine(target), target)
        params = target.params(at)
        return engine.likelihood(target.model, params, target.data, jax.random.key(0)).value

    def draw_states(
        self, target: Target, tuning: Any, position: Position, key: PRNGKeyArray
    ) -> States:
        return paths(Integrator(best_engine(target)), target, position, key)


class JointNUTS(_NUTS):
    """NUTS on the parameters and the path."""

    name: ClassVar[str] = "nuts_joint"
    description: ClassVar[str] = "NUTS on the parameters and the path (exact)"

    def unsupported_reason(self, target: Target) -> str | None:
        return None if isinstance(target.model, GaussianStateModel) else "its state is not Gaussian"

    def normal_count(self, target: Target) -> int:
        size = outline(target.model)
        return size.state + len(target.data.y) * size.shocks

    def sites(self, target: Target, at: Position, key: PRNGKeyArray) -> Sites:
        engine: Any = EIS()
        problem: Any = target.model, params_at(target, at), target.data
        return _concave(engine.prepare_afresh(*problem, key).sites)

    def log_likelihood(self, target: Target, tuning: Tuning, at: Position, u: Array) -> Array:
        return self.path(target, tuning.sites, at, u)[0]

    def path(self, target: Target, sites: Any, at: Position, u: Array) -> tuple[Array, Array]:
        """log p(y, u | parameters), and the path that a draw keeps, which here is h."""
        model: Any = target.model
        params = target.params(at)
        days = days_of(model, params, target.data)
        posterior = condition(model.dynamics(params), prior_signal(model, params, days), sites)
        count, shocks, m = posterior.gain.shape
        spread = deviations(posterior, u[:m, None], u[m:].reshape(count, shocks, 1))
        signal = means(posterior).signal + jnp.concatenate(spread, axis=1)
        exact = jax.vmap(partial(model.log_signal, params))(days, *signal.T)
        excess = jnp.sum(exact - jax.vmap(recentre)(sites, signal).value)
        return posterior.log_normaliser + excess - u @ u / 2, signal[:, 0]

    def kernel(self, target: Target, tuning: Tuning) -> Kernel:
        init, move = super().kernel(target, tuning)

        def step(key: PRNGKeyArray, state: State) -> tuple[State, Any]:
            state, (info, _) = move(key, state)
            return state, (info, self.path(target, tuning.sites, state.position, state.normals)[1])

        return Kernel(init, step)

    def read(self, target: Target, state: State, info: Any) -> Draw:
        failed = info[0].is_divergent | ~jnp.isfinite(state.log_density)
        return Draw(state.position, info[0].acceptance_rate, failed, States(info[1]))


@program
def _concave(sites: Sites) -> Sites:
    """Without negative precisions, the sites make a proper Gaussian under any parameters."""
    return sites._replace(precision=jax.vmap(positive_part)(sites.precision))


@program
@heavy
def _dispersed(
    sampler: Sampler, chains: Count, target: Target, tuning: Tuning, centre: Position, key: Array
) -> State:
    def start(keys: PRNGKeyArray) -> State:
        away = jax.random.uniform(keys[0], centre.shape, centre.dtype, -1.5, 1.5)
        at = centre + tuning.root @ away
        at = jnp.where(jnp.isfinite(target.log_prior(at)), at, centre)
        return sampler.kernel(target, tuning).init(at, keys[1])

    return jax.lax.map(start, jax.random.split(key, (chains.value, 2)))


def _dual_averaging(acceptance: float) -> Any:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(acceptance, gamma=0.1)


@program
def _restart(size: Array) -> Any:
    return _dual_averaging(0.5)[0](size)


@program
def _average(sampler: _NUTS, state: Any, rates: Array) -> tuple[Any, Array, Array]:
    """The new state, the step size to try, and the one to end with."""
    _, update, final = _dual_averaging(sampler.acceptance)
    state = update(state, jnp.nan_to_num(rates).mean())
    return state, jnp.exp(state.log_step_size), final(state)
