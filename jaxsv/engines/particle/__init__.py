"""Particle filters for one series.

In reading order:
    cloud.py               resampling, summaries and the standard error, for any weighted particles
    proposals.py           how particles are drawn and weighed: bootstrap and auxiliary
    sweep.py               the filter's pass over the days
    gaussian_proposals.py  the proposals that need a Gaussian state: accept-reject and guided
    states.py              the filtered and smoothed volatility, and draws of the path
    continuity.py          whether a derivative through the draws is valid
    engine.py              the engines and their options
"""

from jaxsv.engines.base import Engine
from jaxsv.engines.particle.engine import Particle, Prior

__all__ = ["ENGINES", "Particle", "Prior"]

ENGINES: tuple[type[Engine], ...] = (Particle, Prior)
