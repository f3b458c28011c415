"""Three Markov processes of a positive definite matrix. Each state is the matrix's lower root."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.domains.matrix import Covariances, Stable
from jaxsv.domains.scalar import Domain, Interval
from jaxsv.numerics.autoregression import stationary_covariance
from jaxsv.numerics.chi_square import chi_square
from jaxsv.numerics.matrices import (
    Matrix,
    bartlett,
    inverse,
    lower_root,
    noncentral_wishart,
    power,
    product,
    summed,
    whitener,
)


class Process(Spec):
    """The law of the matrix, given `nu` and its own parameters."""

    series: int
    precision: bool = True  # whether it is the inverse of the returns' covariance

    @property
    def parameters(self) -> dict[str, Domain]:
        """Their ranges."""
        return {"level": Covariances(shape=(self.series,) * 2)}

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """That of a step's standard normals."""
        return (self.series,) * 2

    def start(self, usual: Matrix, early: Matrix) -> dict[str, Any]:
        """Starting values, given a typical covariance and that of the first days."""
        raise NotImplementedError

    def first(self, params: Params, normals: Matrix) -> Matrix:
        """A draw of the first state."""
        return wishart(params["nu"], inverse(params["level"]), normals)

    def step(self, params: Params, root: Matrix, normals: Array) -> Matrix:
        """A draw of the next."""
        raise NotImplementedError


def wishart(dof: Any, mean: Matrix, normals: Matrix) -> Matrix:
    """The lower root of a Wishart matrix with this mean."""
    return product(lower_root(mean), bartlett(dof, normals)) / jnp.sqrt(dof)


class RandomWalk(Process):
    """P[t+1] = L Q L' (nu + 1) / nu, where P[t] = L L' and Q is Beta(nu / 2, 1 / 2)."""

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.series + 1,)

    def start(self, usual: Matrix, early: Matrix) -> dict[str, Any]:
        return {"level": early, "nu": 20.0 + 3 * self.series}

    def step(self, params: Params, root: Matrix, normals: Array) -> Matrix:
        nu, w = params["nu"], normals[1:]
        total = summed(w**2) + chi_square(nu + 1 - self.series, normals[0])
        shock = lower_root(jnp.eye(self.series, dtype=w.dtype) - w * w[:, None] / total)
        return product(root, shock) * jnp.sqrt(1 + 1 / nu)


class Inverse(Process):
    """P[t+1] is Wishart with the mean R' P[t]^d R."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return super().parameters | {"d": Interval(margin=1e-4)}

    def start(self, usual: Matrix, early: Matrix) -> dict[str, Any]:
        nu, d = 20.0 * (self.series + 1), 0.9
        # On average log P lies below the fixed point.
        return {"level": usual * np.exp(-(self.series + 1) / (2 * nu * (1 - d))), "d": d, "nu": nu}

    def step(self, params: Params, root: Matrix, normals: Array) -> Matrix:
        rest, d = inverse(params["level"]), params["d"]
        R = product(lower_root(rest), whitener(power(rest, d)))
        return product(R, wishart(params["nu"], power(product(root, root.T), d), normals))


class Autoregressive(Process):
    """X X', with X[t+1] = phi X[t] + shocks. Its first matrix is drawn from the stationary law."""

    spillovers: bool = False

    @property
    def parameters(self) -> dict[str, Domain]:
        n, sign = self.series, -1 if self.precision else 1
        phi = Stable(shape=(n, n), power=sign) if self.spillovers else Interval(shape=(n,))
        return {"phi": phi, "shock_covariance": Covariances(shape=(n, n), power=sign)}

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.series, self.series + 1

    def start(self, usual: Matrix, early: Matrix) -> dict[str, Any]:
        nu, phi = self.series + 5.0, np.full(self.series, 0.97)
        shocks = (inverse(usual) if self.precision else usual) * (1 - 0.97**2) / (nu - 1)
        return {
            "phi": np.diag(phi) if self.spillovers else phi,
            "shock_covariance": shocks,
            "nu": nu,
        }

    def transition(self, params: Params) -> Matrix:
        """phi, as a matrix."""
        return params["phi"] if self.spillovers else jnp.diag(params["phi"])

    def settled(self, params: Params) -> Matrix:
        """The stationary covariance of a column of X."""
        phi, shocks = params["phi"], params["shock_covariance"]
        if self.spillovers:
            return stationary_covariance(phi, shocks)
        return shocks / (1 - phi * phi[:, None])

    def first(self, params: Params, normals: Matrix) -> Matrix:
        return wishart(params["nu"], params["nu"] * self.settled(params), normals)

    def step(self, params: Params, root: Matrix, normals: Array) -> Matrix:
        centre, shocks = product(self.transition(params), root), params["shock_covariance"]
        return noncentral_wishart(params["nu"], centre, lower_root(shocks), normals)
