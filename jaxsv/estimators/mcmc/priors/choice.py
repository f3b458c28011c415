"""Which prior each parameter gets: the user's, or else its model's, or else its domain's."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.estimators.mcmc.priors.given import distribution_of, shape_of
from jaxsv.estimators.mcmc.priors.kinds import Elementwise, Levels, Partials, Prior, Rows, Sorted
from jaxsv.estimators.space import Layout, scales_of
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.numerics import distributions as laws
from jaxsv.numerics.distributions import Distribution, spelled
from jaxsv.numerics.domains import Domain, Interval, LogVariance, Positive
from jaxsv.numerics.errors import InputError, check_choice
from jaxsv.numerics.joint_domains import (
    Ball,
    Decreasing,
    IncreasingLogVariances,
    Stationary,
    Transitions,
)
from jaxsv.numerics.programs import program

Priors = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None
Laws = dict[str, Distribution]  # by subject: "x", "x**2" or "diff(x)"

SETS: dict[str, Laws] = {
    "ksc": {  # Kim, Shephard and Chib (1998)
        "mu": laws.norm(scale=math.sqrt(10)),
        "phi": laws.correlation(20, 1.5),
        "sigma**2": laws.invgamma(2.5, scale=0.025),
    }
}
GAPS = laws.gamma(2)
STAY, MOVE = 10.0, 1.0  # the concentrations in a row of a transition matrix


def priors_of(
    model: Model, data: Data, domains: dict[str, Domain], given: Priors
) -> dict[str, Prior]:
    """A prior for each of `domains`, which are the free parameters'."""
    chosen: Laws = {}
    for layer in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        checked = _checked(parameters_of(model, data), domains, layer)
        rivals = {s.removesuffix("**2") + power for s in checked for power in ("", "**2")}
        chosen = {
            subject: law for subject, law in chosen.items() if subject not in rivals
        } | checked
    stated = model.default_priors
    defaults = {
        name: stated[name] if name in stated and _fits(stated[name], domain) else _default(domain)
        for name, domain in domains.items()
        if name not in chosen and f"{name}**2" not in chosen
    }
    return _place(Layout(items=tuple(domains.items())), data, defaults, chosen)


def _default(domain: Domain) -> Distribution:
    """For returns with a standard deviation of 1."""
    if isinstance(domain, Transitions):
        return laws.dirichlet(np.where(np.eye(domain.shape[0]), STAY, MOVE))
    if isinstance(domain, Interval):
        return laws.beta(1, 1, loc=domain.low, scale=domain.high - domain.low)
    if isinstance(domain, Positive):
        low, high = domain.box
        return laws.lognorm((high - low) / 4, loc=domain.floor, scale=math.exp((low + high) / 2))
    return laws.norm(scale=10)


def _fits(law: Distribution, domain: Domain) -> bool:
    """A subclass may have narrowed a range that its parent's prior fills."""
    try:
        _check(law, domain, squared=False)
    except InputError:
        return False
    return True


def _checked(known: dict[str, Domain], free: dict[str, Domain], layer: Any) -> Laws:
    """One dict of the user's, or a named set, of which only the free parameters count."""
    if isinstance(layer, str):
        check_choice("set of priors", layer, SETS)
        members = {s: law for s, law in SETS[layer].items() if s.removesuffix("**2") in free}
        if not members or any(isinstance(free.get(s), Stationary) for s in members):
            raise InputError(
                f"the priors {layer!r} are for the mu, phi and sigma of an AR(1) log-variance,"
                " which are not free here; give priors by name"
            )
        layer = members
    if not isinstance(layer, Mapping):
        raise InputError(
            "priors must be a dict of distributions by name, the name of a set such as 'ksc', or a"
            f" list of those, not {layer!r:.60}"
        )
    checked: Laws = {}
    for text, given in layer.items():
        subject = str(text).replace(" ", "").replace("^", "**")
        gaps, squared = re.fullmatch(r"diff\((.*)\)", subject), subject.endswith("**2")
        name = gaps[1] if gaps else subject.removesuffix("**2")
        if name in ("beta_mean", "beta_vol") and name not in known:
            raise InputError(f"the prior of {name!r} needs its regressors: pass x{name[4:]}=")
        check_choice("parameter in priors:", name, known)
        if name not in free:
            raise InputError(f"parameter {name!r} is both fixed and given a prior; drop one")
        if subject in checked or (not gaps and {name, f"{name}**2"} & checked.keys()):
            raise InputError(f"parameter {name!r} is given two priors; drop one")
        try:
            checked[subject] = distribution_of(given)
            _check(checked[subject], _gaps(free[name]) if gaps else free[name], squared)
        except InputError as error:
            raise InputError(f"the prior of {text!r} {error}") from None
        if isinstance(free[name], Transitions):
            rows = np.broadcast_to(checked[subject].shapes[0], free[name].shape)
            checked[subject] = laws.dirichlet(rows)
    return checked


def _gaps(domain: Domain) -> Domain:
    if not isinstance(domain, IncreasingLogVariances):
        raise InputError("is on gaps, which only the increasing levels of regimes have")
    return Positive(shape=(domain.size - 1,))


def _check(law: Distribution, domain: Domain, squared: bool) -> None:
    """Refuse a law that the domain cannot take. The message follows "the prior of x"."""
    low, high = domain.bounds
    if squared and low < 0:
        raise InputError("is on a square, which needs a parameter that is always positive")
    if isinstance(domain, Transitions):
        fitting = law.family == laws.dirichlet and not squared
        if not (fitting and law.shapes[0].shape in (domain.shape, domain.shape[1:])):
            raise InputError(
                f"must be a Dirichlet whose concentrations have the shape {domain.shape}, or a list"
                " of one for each row"
            )
        return
    if law.family == laws.dirichlet:
        raise InputError("is a Dirichlet, which serves only for a transition matrix")
    shape, dependent = shape_of(law)
    if isinstance(domain, Decreasing | IncreasingLogVariances) and shape:
        use = "whose draws are sorted" if isinstance(domain, Decreasing) else "for the average"
        raise InputError(f"must be the distribution of one number, {use}, not of shape {shape}")
    if shape not in ((), domain.shape) and (dependent or shape != domain.shape[-len(shape) :]):
        want = f"one number or of shape {domain.shape}" if domain.shape else "one number"
        raise InputError(f"must be the distribution of {want}, not of shape {shape}")
    low, high = (low**2, high**2) if squared else (low, high)
    (least, most), slack = law.support, 1e-12 * np.abs(law.scale)
    if np.any(least < low - slack) or np.any(most > high + slack):
        example = (
            f"scipy.stats.beta(a, b, loc={low:g}, scale={high - low:g})"
            if np.isfinite(high)
            else f"scipy.stats.gamma(a, loc={low:g}, scale=s)"
        )
        raise InputError(
            f"reaches from {spelled(least)} to {spelled(most)}, outside the range from {low:g} to"
            f" {high:g}; truncate it, or use one such as {example}"
        )


@program
def _place(layout: Layout, data: Data, defaults: Laws, chosen: Laws) -> dict[str, Prior]:
    """Bring the defaults to the units of the data, and give every law its coordinates."""
    scales, dtype = scales_of(layout, data), data.y.dtype
    defaults, chosen, gaps = jax.tree.map(lambda x: jnp.asarray(x, dtype), (defaults, chosen, GAPS))
    priors: dict[str, Prior] = {}
    for name, domain in layout.items:
        is_level = isinstance(domain, LogVariance | IncreasingLogVariances)
        origin = 2 * jnp.log(scales[name]) if is_level else 0.0
        power = getattr(domain, "units", 0)
        unit = scales[name] ** power if power else 1.0
        squared = f"{name}**2" in chosen
        if name in defaults:
            law, floor = defaults[name], getattr(domain, "floor", 0.0)
            loc = origin + floor + (law.loc - floor) * unit
            law = dataclasses.replace(law, loc=loc, scale=law.scale * unit)
        else:
            law = chosen[name + "**2" * squared]
        if isinstance(domain, Transitions):
            priors[name] = Rows(law, domain)
        elif isinstance(domain, Decreasing):
            priors[name] = Sorted(law, domain)
        elif isinstance(domain, Stationary | Ball):
            priors[name] = Partials(Elementwise.of(law, domain), domain)
        elif isinstance(domain, IncreasingLogVariances):
            steps = Elementwise.of(chosen.get(f"diff({name})", gaps), _gaps(domain))
            priors[name] = Levels(Elementwise.of(law, LogVariance(), origin), steps, domain)
        else:
            priors[name] = Elementwise.of(law, domain, origin, unit, squared)
    return priors
