"""The Gaussian-state protocol for a panel: k log-variances that are linear in a Gaussian state.

    a[0]   = first_root @ N(0, I)
    a[t+1] = transition @ a[t] + impact @ eta[t],    eta[t] ~ N(0, I)
    h[t]   = level + loading @ a[t]
    y[t]   ~ p(y[t] | h[t])

The state a and the shocks eta have m elements, the signal h has k, and y has N. The state equation
is the `Dynamics` of one series, with a row of `loading` for each log-variance.
"""

from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.panel.base import FactoredCovariance, Noise, PanelModel, normals

Signal = Float[Array, " k"]


class GaussianPanel(PanelModel[Array]):
    """A panel's model whose Markov state is the Gaussian a[t].

    A subclass defines the two sizes, `dynamics`, `log_signal` and `signal_covariance`.
    """

    @property
    def state_size(self) -> int:
        """m, the length of the state."""
        raise NotImplementedError

    @property
    def signal_size(self) -> int:
        """k, the number of log-variances."""
        raise NotImplementedError

    @property
    def scales_errors(self) -> bool:
        """Whether y[t] is its mean plus exp(h[t] / 2) * e[t], with e normal or multivariate t."""
        return False

    def error_correlation(self, params: Params) -> Float[Array, "N N"]:
        """The correlation matrix of e, for a model that `scales_errors`."""
        raise NotImplementedError

    def dynamics(self, params: Params) -> Dynamics:
        """The state equation."""
        raise NotImplementedError

    def log_signal(self, params: Params, day: Day, h: Signal, noise: Array | None = None) -> Scalar:
        """log p(y[t] | h[t]) of the observed returns.

        If the model has `density_normals`, `noise` holds that many standard normals, and the result
        is the log of an unbiased estimate of the density.
        """
        raise NotImplementedError

    def signal_covariance(self, params: Params, h: Signal) -> FactoredCovariance:
        """The covariance of y[t] given h[t]."""
        raise NotImplementedError

    def signal(self, params: Params, state: Float[Array, " m"]) -> Signal:
        """The log-variances h[t], given the state."""
        dynamics = self.dynamics(params)
        return dynamics.level + dynamics.loading @ state

    def covariance(self, params: Params, state: Array) -> FactoredCovariance:
        return self.signal_covariance(params, self.signal(params, state))

    def log_density(self, params: Params, state: Array, day: Day) -> Scalar:
        return self.log_signal(params, day, self.signal(params, state))

    def first_state(self, params: Params, key: PRNGKeyArray) -> Float[Array, " m"]:
        return self.dynamics(params).first_root @ normals(params, key, (self.state_size,))

    def next_state(self, params: Params, state: Array, day: Day, noise: Noise) -> Array:
        dynamics = self.dynamics(params)
        return dynamics.transition @ state + dynamics.impact @ noise.step
