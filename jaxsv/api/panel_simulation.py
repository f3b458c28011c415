"""A simulated panel."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.core.errors import InputError, NumericalError
from jaxsv.functional.arguments import Values
from jaxsv.functional.panel_arguments import sized_by
from jaxsv.inputs.series import params_of
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key


@dataclass(frozen=True)
class PanelSimulation:
    """Simulated returns, and the `volatility` and `covariance` (days, N, N) behind them."""

    returns: pd.DataFrame
    volatility: pd.DataFrame
    covariance: np.ndarray


def simulate_panel(model: PanelModel, params: Values, n: int, key: Key) -> PanelSimulation:
    """Call this inside the front door."""
    if not hasattr(params, "keys"):
        raise InputError(f"params must be a dict of values by name, not {params!r:.60}")
    model = sized_by(model, params)
    path: Any = functional.simulate(model, params_of(model.parameters, params), n, key=key)
    returns, volatility, covariance = jax.device_get(path)
    if (bad := np.flatnonzero(~np.isfinite(returns).all(1))).size:
        raise NumericalError(
            f"the simulated covariance at row {bad[0]} overflowed or became singular; check the"
            " parameters"
        )
    return PanelSimulation(pd.DataFrame(returns), pd.DataFrame(volatility), covariance)
