"""What the front door raises and warns about, besides bad input."""


class NumericalError(ArithmeticError):
    """An engine could not compute a result to its accuracy. No number is returned."""


class FitWarning(UserWarning):
    """A result came back, but it needs attention: the message says why, and what to do."""
