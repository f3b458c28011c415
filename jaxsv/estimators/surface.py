"""Maximum likelihood without gradients."""

from jaxsv.estimators.likelihood import maximise

__all__ = ["maximise"]
