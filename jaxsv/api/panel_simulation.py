"""The result of simulating several series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float


@dataclass(frozen=True)
class PanelSimulation:
    """Several series that `jaxsv.simulate` drew.

    Attributes:
        returns: the returns, with a column for each series.
        volatility: the standard deviation of each return, given the state.
        covariance: the covariance matrix of each day, of shape (days, N, N).
    """

    returns: pd.DataFrame
    volatility: pd.DataFrame
    covariance: Float[np.ndarray, "T N N"]
