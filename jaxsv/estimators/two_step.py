"""A fit in two steps."""

from jaxsv.estimators.likelihood import maximise

__all__ = ["maximise"]
