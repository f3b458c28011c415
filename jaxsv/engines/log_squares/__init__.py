"""Methods that work on the log squared returns.

With u[t] = exp(h[t] / 2) e[t] the return net of its mean, the log square is linear in h:

    x[t] = log u[t]^2 = h[t] + log e[t]^2.

If h is Gaussian, this is a linear state-space model whose only non-Gaussian part is the error
log e^2. QML treats that error as normal. Monte Carlo likelihood corrects for its true distribution
by importance sampling. The modules, in reading order:

    transform           the log squares, Fuller's offset, and the moments of the error
    linear              the linear Gaussian model, with leverage, and its filter and smoothers
    base                what the two engines share
    qml                 the method "qml"
    importance_density  the linear Gaussian model from which importance samples are drawn
    mcl                 the method "mcl_log_squares"

In array shapes, T is the number of days, m of states, r of shocks, and S of simulated paths.
"""

from jaxsv.engines.base import Engine
from jaxsv.engines.log_squares.mcl import LogSquaresMCL
from jaxsv.engines.log_squares.qml import QML

ENGINES: tuple[type[Engine], ...] = (LogSquaresMCL, QML)
