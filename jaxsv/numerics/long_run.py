"""The long-run covariance of a stationary vector series (Newey and West, 1987 and 1994)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.core.types import IntLike


def long_run_covariance(
    rows: Float[Array, "k T"], counted: Bool[Array, "*k T"], lags: IntLike | None, pilot: IntLike
) -> Float[Array, "k k"]:
    """The covariance matrix of the sums of k series, estimated with Bartlett weights.

    The weighted autocovariances are summed by a fast Fourier transform, so the number of lags does
    not change any shape.

    Args:
        rows: The series, one in each row.
        counted: Which days enter each series' sum.
        lags: The last lag with any weight. If None, it is chosen by Newey and West's (1994) rule
            from the series' average autocorrelations, and is at most a tenth of the days.
        pilot: The last lag of the autocorrelations that this rule uses.
    """
    counted, size = jnp.broadcast_to(counted, rows.shape), 2 * rows.shape[1]
    rows = jnp.where(counted, rows, 0)
    rows = jnp.where(counted, rows - rows.sum(1, keepdims=True) / counted.sum(1, keepdims=True), 0)
    spectra, lag = jnp.fft.rfft(rows, size), jnp.arange(size, dtype=rows.dtype)
    lag = jnp.minimum(lag, size - lag)
    if lags is None:
        autocovariances = jnp.fft.irfft(jnp.abs(spectra) ** 2, size)
        correlations = jnp.where(
            lag <= pilot, jnp.nanmean(autocovariances / autocovariances[:, :1], axis=0), 0
        )
        memory, days = correlations @ lag / correlations.sum(), counted.sum(1).max()
        lags = jnp.minimum(jnp.floor(1.1447 * jnp.cbrt(memory**2 * days)), days // 10)
    window = jnp.fft.rfft(jnp.maximum(1 - lag / (lags + 1), 0)).real
    smoothed = jnp.fft.irfft(spectra * window, size)[:, : rows.shape[1]]
    return (smoothed @ rows.T + rows @ smoothed.T) / 2
