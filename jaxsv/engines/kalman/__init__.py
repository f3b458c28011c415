"""The Kalman filter, smoother and simulation smoother of a linear Gaussian state-space model."""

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
