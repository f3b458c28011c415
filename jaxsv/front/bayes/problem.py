"""The posterior that a user's arguments describe."""

from jaxsv.estimators.mcmc.priors import Priors
from jaxsv.estimators.mcmc.target import Target
from jaxsv.front.inputs import params_of
from jaxsv.front.sample import Sample
from jaxsv.functional.arguments import Values, posterior_of
from jaxsv.models.markov import Model, parameters_of


def checked_target(model: Model, sample: Sample, priors: Priors, fixed: Values | None) -> Target:
    """Call this inside the front door."""
    data = sample.data(model)
    held = params_of(parameters_of(model, data), {} if fixed is None else fixed, "fixed")
    return posterior_of(model, data, priors, held)
