"""The Kalman filter, smoother and simulation smoother of a linear Gaussian state-space model.

    y[t]   = observation_intercept + Z a[t] + regressors[t] beta + eps[t]
    a[t+1] = state_intercept + T a[t] + eta[t]

The notation follows Durbin and Koopman (2012). Diffuse initial states and the coefficients beta are
handled exactly, by the augmented filter of de Jong (1991). Stack those unknowns in a vector d. The
filter's means are linear in (1, d), so it carries one column for the data and one for each element
of d. Then d is estimated by least squares on the innovations, and the columns are combined.

The modules, in reading order:

    state_space  the user's model, its checks, and its conversion to those columns
    passes       the recursions, which the engines on log squares use too
    diffuse      the estimate of d
    routines     the three public functions

In array shapes, T is the number of days, m of states, p of observations a day, k of regressors, and
q of elements in d. The number of columns is c, which is 1 + q unless simulated noise adds more.
"""

from jaxsv.engines.kalman.routines import (
    KalmanDraws,
    KalmanFiltered,
    KalmanSmoothed,
    Moments,
    kalman_filter,
    kalman_smoother,
    simulation_smoother,
)
from jaxsv.engines.kalman.state_space import StateSpace

__all__ = [
    "KalmanDraws",
    "KalmanFiltered",
    "KalmanSmoothed",
    "Moments",
    "StateSpace",
    "kalman_filter",
    "kalman_smoother",
    "simulation_smoother",
]
