"""Methods on the log squared returns."""

from jaxsv.engines.base import Engine

ENGINES: tuple[type[Engine], ...] = ()
