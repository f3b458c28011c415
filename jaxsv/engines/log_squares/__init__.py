"""Methods on the log squared returns."""

from jaxsv.engines.base import Engine
from jaxsv.engines.log_squares.mcl import LogSquaresMCL
from jaxsv.engines.log_squares.qml import QML

ENGINES: tuple[type[Engine], ...] = (LogSquaresMCL, QML)
