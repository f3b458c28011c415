"""Indirect inference: make the model look like the data through an auxiliary model.

With b the auxiliary estimate on the data, V the covariance of its score, and S simulated series,

- matching scores (Gallant and Tauchen, 1996) closes the gap between the data's score at b and the
  simulated series' average score at b;
- matching estimates (Gourieroux, Monfort and Renault, 1993) closes H (b - b(z)), where b(z)
  maximises the likelihood of all the simulated series together, and H is its curvature.

Either gap has the covariance (1 + 1 / S) V.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.control import host, row, when, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.distributions.errors.hermite import Hermite
from jaxsv.engines.recursion import Recursion
from jaxsv.engines.registry import cheap_engine
from jaxsv.estimators import likelihood
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.matching import distance
from jaxsv.estimators.matching.auxiliary import (
    Experiment,
    mean_score,
    observed_scores,
    pooled,
    score_and_slopes,
)
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.matching.distance import Gap
from jaxsv.models.data import Data
from jaxsv.models.garch import GARCH
from jaxsv.models.garch_kinds import KINDS
from jaxsv.models.markov import Model, parameters_of, traits_of
from jaxsv.models.space import Space, set_up
from jaxsv.optimize.newton import Descent, Rules, descend

# A gain of 5e-4 is a thirtieth of a standard error, less than the simulation's own error. Kinks and
# discrete draws make the gap rough on that scale, so steps of under a standard error are trusted.
RULES: Any = 5e-4, 2e-2, 0.5, 40
INNER_RULES: Any = 1e-5, 2e-3, 0.0, 20
DISCRETE_STEP, KINK_STEP = 0.15, 0.02  # of a central difference
REMEDIES = {
    "": "raise its p or q, or give it errors='t' or hermite=",
    "a constant mean": "give it mean='constant'",
    "autocorrelation": "raise its ar",
    "a risk premium": "give it in_mean=",
    "leverage": "use a kind with gamma, such as 'egarch', with p at least that number",
    "skewness": "give it errors='skew_t', or hermite=",
}


class _Steady(GARCH):
    """An EGARCH that cannot explode.

    Where a rise in price lowers the variance, that makes the next error larger. On series from
    another model, this feedback can otherwise run away.
    """

    largest_error: ClassVar[float | None] = 6.0


class Indirect(Matching):
    """Fit any model that can be simulated.

    Args:
        auxiliary: a GARCH model; or the name of a kind, for one with p = q = 1 and the fitted
            model's mean terms and errors.
        hermite: expand the auxiliary's normal density in Hermite polynomials up to this degree.
        match: "scores" (the efficient method of moments) or "estimates".
        simulations: the number of simulated series, each as long as the data.
    """

    name: ClassVar[str] = "indirect"
    simulated: ClassVar[bool] = True
    advice: ClassVar[str] = (
        "try another start=, or another auxiliary= such as 'gqarch': an EGARCH whose alpha comes"
        " out negative is a known cause"
    )

    auxiliary: GARCH | str = "egarch"
    hermite: int | None = None
    match: str = "scores"
    simulations: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("match", self.match, ("scores", "estimates"))
        check_count("simulations", self.simulations, 1, 10**5)
        if isinstance(self.auxiliary, str):
            check_choice("auxiliary", self.auxiliary, KINDS)
        elif not isinstance(self.auxiliary, GARCH):
            raise InputError(
                f"auxiliary must be a GARCH model or a kind, not {self.auxiliary!r:.60}"
            )
        if self.hermite is not None:
            check_count("hermite", self.hermite, 3, 10)
            if getattr(self.auxiliary, "errors", "normal") != "normal":
                raise InputError("hermite expands a normal density; drop the auxiliary's errors=")

    @property
    def paths(self) -> int:
        return self.simulations

    def helper(self, model: Model) -> GARCH:
        """The auxiliary model."""
        helper = self.auxiliary
        if isinstance(helper, str):
            shared = "mean", "ar", "in_mean", "errors"
            terms: Any = {name: getattr(model, name) for name in shared if hasattr(model, name)}
            mean = "constant" if "const" in model.parameters else "zero"
            helper = GARCH(kind=helper, **{"mean": mean} | terms)
        if self.hermite is None:
            return helper
        return dataclasses.replace(helper, errors=Hermite(degree=self.hermite))

    def describe(self, model: Any) -> str:
        return (
            f"indirect inference, matching the {self.match} of {self.helper(model)} on"
            f" {self.simulations:,} simulated series"
        )

    def moment_names(self, model: Any, data: Data) -> list[str]:
        domains = parameters_of(self.helper(model), data).items()
        return [name + f"[{i}]" * bool(d.shape) for name, d in domains for i in range(d.size)]

    def _check(self, model: Model, fixed: Params) -> None:
        helper = self.helper(model)
        offered = traits_of(helper, {})
        for trait, wanted in traits_of(model, fixed).items():
            if (count := len(offered.get(trait, []))) < len(wanted):
                names, feature = dict.fromkeys(wanted), trait or "the variance and the tails"
                raise InputError(
                    f"the auxiliary {helper} cannot identify {', '.join(names)}: that takes"
                    f" {len(wanted)} of its parameters for {feature}, and it has {count};"
                    f" {REMEDIES[trait]}"
                )

    def estimate(
        self, model: Any, data: Data, key: PRNGKeyArray, fixed: Params, start: list[Params]
    ) -> Estimate:
        self._check(model, fixed)
        helper, dtype = self.helper(model), data.y.dtype
        space, starts = set_up(self, model, data, fixed, start)
        auxiliary, b, fitted = _fit_auxiliary(_Steady(**vars(helper)), data, key)
        observed, covariance = observed_scores(auxiliary, data, b, self.bandwidth)
        metric = distance.metric_of(host(covariance) * (1 + 1 / self.simulations))
        trial = Experiment(space, auxiliary, data, _keys(key, np.zeros(self.simulations, bool)))
        sizes = {name: domain.size for name, domain in space.layout.items}
        discrete = np.repeat([name in model.discrete for name in sizes], list(sizes.values()))
        steps = np.where(discrete, DISCRETE_STEP, 0 if helper.smooth else KINK_STEP).astype(dtype)

        def scores(z: Array, at: Any) -> Gap:
            at = b if at is None else at
            slopes, score = score_and_slopes(trial, z, at)
            return Gap(
                host(observed) - host(score), -host(_differences(trial, z, at, slopes, steps))
            )

        rules = Rules(space.free, *space.ends(dtype), *RULES)
        starts = _with_pilot(space, data, key, starts, len(start))
        search = distance.nearest(scores, metric, starts, rules, len(start))
        if self.match == "estimates":
            fitted = fitted & ~host(_at_bound(auxiliary, b))
            measure = _estimates_gap(trial, b, search.best.z, scores)
            search = distance.approach(measure, metric, search.best.z, b, rules)
        return _stamped(distance.conclude(space, search.best, metric, search.converged), fitted)


def _fit_auxiliary(helper: GARCH, data: Data, key: PRNGKeyArray) -> tuple[Space, Array, Any]:
    """Its space, its estimate, and whether that converged."""
    space, starts = set_up(Recursion(), helper, data, {}, [])
    found, _ = likelihood.best_of(Recursion(), space, data, key, starts, 0.0)
    return space, space.fold(found.point.x), host(found.converged)


def _estimates_gap(trial: Experiment, b: Array, near: Array, scores: Any) -> Any:
    """The gap between estimates. That of b(z) has the slope H^-1 times that of the score."""
    rules = Rules(trial.auxiliary.free, *trial.auxiliary.ends(b.dtype), *INNER_RULES)
    curvature = pooled(trial, near, b).curvature

    def measure(z: Array, warm_start: Array) -> Gap:
        inner = descend(lambda b, _: pooled(trial, z, b), warm_start, None, rules)
        return _between(b, curvature, inner, scores(z, inner.best.z).jacobian)

    return measure


@program
def _between(b: Array, curvature: Array, inner: Descent, slopes: Array) -> Gap:
    at = inner.best
    value = jnp.where(inner.converged, curvature @ (b - inner.trial), jnp.nan)
    return Gap(value, curvature @ jnp.linalg.solve(at.curvature, slopes), at.z)


def _differences(trial: Experiment, z: Array, b: Array, slopes: Array, steps: np.ndarray) -> Array:
    """`slopes`, with a central difference in each free column that has a step."""
    if not steps.any():
        return slopes
    moves, wanted = jnp.asarray(np.diag(steps)), host(trial.space.free) & (steps > 0)

    def body(state: tuple[Any, Array]) -> tuple[Any, Array]:
        i = state[0]

        def measure(slopes: Array) -> Array:
            up, down = host(_either_side(trial.space, z, moves, i))
            change = host(mean_score(trial, up, b)) - host(mean_score(trial, down, b))
            return _with_column(slopes, i, change / (up - down).sum())

        return i + 1, when(row(wanted, i), measure, state[1])

    return while_loop(lambda state: state[0] < len(steps), body, (np.int32(0), slopes))[1]


@program
def _either_side(space: Space, z: Array, moves: Array, i: Any) -> Array:
    return jnp.clip(jnp.stack([z + moves[i], z - moves[i]]), *space.ends(z.dtype))


@program
def _with_column(matrix: Array, i: Any, column: Array) -> Array:
    return matrix.at[:, i].set(column)


def _with_pilot(
    space: Space, data: Data, key: PRNGKeyArray, starts: Array, given: int
) -> Float[Array, "n p"]:
    """The starts as z, with the peak of a cheap, approximate likelihood before the model's own.

    Far from the data's parameters an auxiliary recursion can be unstable on the simulated series.
    """
    if pilot := cheap_engine(space.model):
        found, _ = likelihood.best_of(pilot, space, data, key, starts, likelihood.PILOT_TOLERANCE)
        starts = _with_row(starts, Count(value=given), found.point.x)
    return space.fold(starts)


@program
def _with_row(rows: Array, place: Count, new: Array) -> Array:
    return jnp.insert(rows, place.value, new, axis=0)


@program
def _keys(key: PRNGKeyArray, like: Any) -> PRNGKeyArray:
    """Apart from the stream of `simulate`, whose key a user may well pass again."""
    return jax.random.split(jax.random.fold_in(key, 2**31 - 5), len(like))


@program
def _at_bound(space: Space, b: Array) -> Array:
    return (space.side(space.unfold(b)) != 0).any()


@program
def _stamped(estimate: Estimate, fitted: Array) -> Estimate:
    return estimate._replace(status=jnp.where(fitted, estimate.status, Status.AUXILIARY.value))
