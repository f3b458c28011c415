"""The distributions of the error e in y = mean + exp(h / 2) e. Each has mean 0 and variance 1.

To add one:

1. Subclass `ErrorLaw`, and write `log_density`. The class's docstring in `base.py` has an example,
   and lists what is optional and what follows by default. `GED` in `symmetric.py` and `SkewT` in
   `skewed.py` are short ones to copy. An instance now works as `errors=`.
2. To make it a built-in, put the class in one of those two modules, and give it a name in
   `ERROR_DISTRIBUTIONS` below. The models, the command's `--errors` and saved fits all read that
   table. A built-in takes no constructor arguments, since only its name is saved. It must also give
   `default_priors` for its parameters.
3. In `tests/distributions/test_errors.py`, add some values of its parameters to `SHAPES`, and an
   independent implementation to `reference`. Add a row to the table in `docs/errors.md`.

Adding a distribution needs none of the other modules:

    normal_score.py         z = ndtri(cdf(e)) and its inverse, for simulation and leverage
    normal_score_table.py   the same z by interpolation, for quadrature
    noisy.py                e plus normal noise, for `noise=True` and `jumps=True`
    convolution.py          the integration nodes for that sum
    moments.py              the moments of |e|
    rules.py                what the integration rules above share
    hermite.py              the auxiliary density of indirect inference
    generalised_lambda.py   a distribution that can be simulated but not fitted
"""

from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.distributions.errors.skewed import SkewNormal, SkewT
from jaxsv.distributions.errors.symmetric import GED, Normal, StudentT

__all__ = ["ERROR_DISTRIBUTIONS", "GED", "ErrorLaw", "Normal", "SkewNormal", "SkewT", "StudentT"]

ERROR_DISTRIBUTIONS: dict[str, ErrorLaw] = {
    "normal": Normal(),
    "t": StudentT(),
    "ged": GED(),
    "skew_normal": SkewNormal(),
    "skew_t": SkewT(),
}
