"""Particle filters."""

from jaxsv.engines.base import Engine

ENGINES: tuple[type[Engine], ...] = ()
