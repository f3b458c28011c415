"""Particle filters."""

from jaxsv.engines.base import Engine
from jaxsv.engines.particle.engine import Particle, Prior

__all__ = ["ENGINES", "Particle", "Prior"]

ENGINES: tuple[type[Engine], ...] = (Particle, Prior)
