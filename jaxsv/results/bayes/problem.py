"""Build the posterior that a user's arguments describe."""

from jaxsv.functional.arguments import Values, posterior_of
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import params_of
from jaxsv.mcmc.priors import Priors
from jaxsv.mcmc.target import Target
from jaxsv.models.markov import Model, parameters_of


def checked_target(model: Model, sample: Sample, priors: Priors, fixed: Values | None) -> Target:
    """Check the priors and fixed values, and build the target. Call this under `api_settings`."""
    data = sample.data(model)
    held = params_of(parameters_of(model, data), {} if fixed is None else fixed, "fixed")
    return posterior_of(model, data, priors, held)
