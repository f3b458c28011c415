"""`ErrorLaw`, the base class of the distributions of a return's error e.

Its members are listed in the order in which the author of a new distribution needs them. Only
`log_density` is required, and the other members have defaults that are derived from it.
"""

from collections.abc import Sequence

from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsv.core.spec import Spec
from jaxsv.core.types import FloatLike, Params, Scalar
from jaxsv.distributions.errors.convolution import error_rule
from jaxsv.distributions.errors.noisy import Nodes, NoisyError
from jaxsv.distributions.errors.normal_score import normal_score, quantile
from jaxsv.distributions.errors.normal_score_table import tabulated_normal_score
from jaxsv.distributions.errors.rules import own_params
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.scalar import Domain
from jaxsv.numerics.special import log_normal


class ErrorLaw(Spec):
    """The distribution of the error e in y = mean + exp(h / 2) e. Subclass it to add your own.

    The distribution must have mean 0 and variance 1 at every value of its parameters. Its density
    must be positive on the whole line and have a single mode. Pass an instance as `errors=` to a
    model of one series.

    | Write | When |
    |---|---|
    | `log_density` | Always |
    | `parameters`, `start` | It has parameters to estimate |
    | `kink` | The density has a corner, or is skewed: return the corner or the approximate mode |
    | `cusped` | The second derivative of the log-density is unbounded |
    | `tail_index` | Some moments are infinite |
    | `traits` | A parameter governs the skewness, and is not named `skew` |
    | `symmetric` | Optional: it lets more methods and closed forms apply |
    | `default_priors` | It is a built-in. Otherwise each parameter's domain supplies a prior |
    | `from_normal`, `to_normal` | Optional: closed forms are faster than the defaults |

    Simulation, leverage, measurement noise, jumps, forecasts and tail risk then follow by
    numerical integration of the density. Simulation and leverage both go through the normal score
    z = ndtri(cdf(e)), which is standard normal. A draw of e is a transformed draw of z, and
    leverage is the correlation of z with the volatility shock.

    Write the methods in `jax.numpy`, for a scalar e. Their argument `params` is a dict of scalar
    arrays that includes this distribution's parameters. A property may be overridden by a plain
    class attribute. Do not annotate it, because an annotated attribute becomes an argument of the
    constructor.

    Example:
        A mixture of two normals, in which one return in ten is `ratio` times as volatile:

        >>> from jax.scipy.stats import norm
        >>> class Contaminated(jaxsv.custom.ErrorLaw):
        ...     parameters = {"ratio": jaxsv.custom.Positive(floor=1.0, search=(1.01, 10.0))}
        ...     start = {"ratio": 2.0}
        ...     symmetric = True
        ...
        ...     def log_density(self, params, e):
        ...         sd = (0.9 + 0.1 * params["ratio"] ** 2) ** -0.5  # makes the variance 1
        ...         usual = jnp.log(0.9) + norm.logpdf(e, scale=sd)
        ...         rare = jnp.log(0.1) + norm.logpdf(e, scale=sd * params["ratio"])
        ...         return jnp.logaddexp(usual, rare)
        >>> "ratio" in jaxsv.SV(errors=Contaminated()).parameters
        True
    """

    # Required.

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        """The log-density, with its normalising constant.

        The engines differentiate it several times, and evaluate it far out in the tails, so
        compute it on the log scale.

        Args:
            params: The parameters by name.
            e: One value of the error.

        Returns:
            log p(e).
        """
        raise NotImplementedError

    # Facts about the distribution. Override those whose default does not hold.

    @property
    def parameters(self) -> dict[str, Domain]:
        """The domain of each parameter, by name. A name must not be one of the model's."""
        return {}

    @property
    def start(self) -> dict[str, float]:
        """The value of each parameter from which a fit starts."""
        return {}

    def kink(self, params: Params) -> FloatLike:
        """The point at which numerical integrals of the density are split.

        It must be at or near the mode. It is the only point where the density may fail to be
        smooth.

        Args:
            params: The parameters by name.

        Returns:
            A value of e, by default 0.
        """
        return 0.0

    @property
    def cusped(self) -> bool:
        """Whether the log-density's second derivative is unbounded, as the GED's is at 0.

        If it is, and the model has `in_mean`, the engines do not rely on the mode of the path.
        """
        return False

    def tail_index(self, params: Params) -> FloatLike:
        """The order from which the moments of e are infinite.

        Args:
            params: The parameters by name.

        Returns:
            The number k for which E |e|^p is finite exactly if p < k. By default it is infinite.
        """
        return float("inf")

    @property
    def symmetric(self) -> bool:
        """Whether -e has the same distribution as e. False, the default, is always safe."""
        return False

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """The prior of each parameter. A parameter without one gets that of its domain.

        Use the families at the end of `distributions/priors.py`, such as `lognorm(0.4, scale=2)`.
        SciPy's objects do not work here. Outside jaxsv, pass them to `sample` as `priors=`.
        """
        return {}

    @property
    def traits(self) -> dict[str, str | Sequence[str]]:
        """The feature of the returns that identifies each parameter, as in `Model.traits`.

        Moment estimators read it. Parameters that only shape the tails are left out.
        """
        return {"skew": "skewness"}

    # The link between e and the standard normal z. The defaults integrate the density.

    def from_normal(self, params: Params, z: Scalar, noise: PyTree[Array]) -> Scalar:
        """The error e that goes with z: by default, the quantile at the probability ndtr(z).

        `noise` is one element of the result of `draw_noise`, and so is usually None.
        """
        return quantile(self, params, z)

    def to_normal(self, params: Params, e: Scalar, noise: PyTree[Array]) -> Scalar:
        """The z that goes with e: by default, ndtri(cdf(e)). It is the inverse of `from_normal`."""
        return normal_score(self, params, e)

    # Override the rest only if z does not determine e, or to use a closed form with added noise.
    # `StudentT` does both: its e is z divided by an independent random scale. `from_normal` and
    # `to_normal` then draw from the conditional distributions of e given z, and of z given e.

    def draw_noise(
        self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]
    ) -> PyTree[Array]:
        """Arrays of the further random numbers that `from_normal` and `to_normal` need, or None."""
        return None

    def normal_score(self, params: Params, e: Scalar) -> Scalar | None:
        """z as a function of e, or None if e does not determine it.

        Quadrature calls this at very many values of e. So unless a subclass has its own
        `to_normal`, the result is interpolated from a table.
        """
        if type(self).to_normal is ErrorLaw.to_normal:
            return tabulated_normal_score(self, params, e)
        return self.to_normal(params, e, None)

    def normal_cumulants(self, params: Params, e: Scalar) -> tuple[Scalar, ...] | None:
        """The first five cumulants of z given e if it is random but nearly normal, or else None."""
        return None

    def log_tilt(self, params: Params, e: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """The change in log p(e) when z is N(mean, variance) rather than standard normal.

        With leverage, that is the distribution of z given the volatility shock.
        """
        z = self.to_normal(params, e, None)
        return log_normal(z, mean, variance) - log_normal(z)

    def with_noise(self, params: Params, x: Scalar, noise_variance: Scalar) -> NoisyError:
        """The density of x = e + N(0, noise_variance), and the distribution of z given x."""
        return Nodes(self, params, *error_rule(self, own_params(self, params), x, noise_variance))
