"""Which prior each parameter gets: the user's, or else its model's, or else its domain's."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError, check_choice
from jaxsv.distributions import priors as laws
from jaxsv.distributions.priors import Distribution, spelled
from jaxsv.domains.joint import (
    Ball,
    Decreasing,
    IncreasingLogVariances,
    Shares,
    Stationary,
    Transitions,
)
from jaxsv.domains.matrix import Assembled
from jaxsv.domains.relative import Relative
from jaxsv.domains.scalar import Domain, Interval, LogVariance, Positive
from jaxsv.mcmc.priors.given import distribution_of, shape_of
from jaxsv.mcmc.priors.kinds import (
    Elementwise,
    Entries,
    Framed,
    Levels,
    Partials,
    Parts,
    Prior,
    Rows,
    Sorted,
)
from jaxsv.mcmc.priors.sets import LIMITS, SETS
from jaxsv.mcmc.priors.shares import broken
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.models.space import Layout, scales_of

Priors = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None
Laws = dict[str, Distribution]  # by subject: "x", "x**2", "diff(x)" or "x,y"

GAPS = laws.gamma(2)
STAY, MOVE = 10.0, 1.0  # the concentrations in a row of a transition matrix


def priors_of(
    model: Model, data: Data, domains: dict[str, Domain], given: Priors
) -> tuple[dict[str, Prior], tuple[str, ...]]:
    """A prior for each of `domains`, which are the free parameters', and the limits on them."""
    chosen: Laws = {}
    limits: list[str] = []
    for layer in _listed(given):
        if isinstance(layer, str) and layer in LIMITS:
            if layer not in model.limits:
                raise InputError(
                    f"the priors of {model} cannot be confined by {layer!r}: {LIMITS[layer]}"
                )
            limits.append(layer)
            continue
        checked = _checked(parameters_of(model, data), domains, layer)
        taken = {name for subject in checked for name in _names(subject)}
        chosen = {s: law for s, law in chosen.items() if not taken & _names(s)} | checked
    domains, defaults, stated = dict(domains), {}, model.default_priors
    for subject, law in list(chosen.items()):
        if _is_joint(subject, law, domains):
            del chosen[subject]
            named = {name: domains[name] for name in subject.split(",")}
            for name, (domain, shares) in broken(named, law).items():
                domains[name], defaults[name] = domain, shares
    for name, domain in domains.items():
        if not (name in defaults or name in chosen or f"{name}**2" in chosen):
            own = domain.base if isinstance(domain, Relative) else domain
            defaults[name] = (
                stated[name] if name in stated and _fits(stated[name], own) else _default(own)
            )
    priors = _place(Layout(items=tuple(domains.items())), data, defaults, chosen)
    return priors, tuple(sorted(set(limits)))


def _listed(given: Priors) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def layers_of(given: Priors) -> list[str | Laws]:
    """Priors that `priors_of` has accepted, as names of sets and dicts of our own distributions."""
    return [
        layer if isinstance(layer, str) else {str(s): distribution_of(x) for s, x in layer.items()}
        for layer in _listed(given)
    ]


def _names(subject: str) -> set[str]:
    """What a subject's prior covers, so that a later one replaces it."""
    return set(subject.removesuffix("**2").split(","))


def _is_joint(subject: str, law: Distribution, domains: dict[str, Domain]) -> bool:
    rows = isinstance(domains.get(subject), Transitions)
    return "," in subject or (law.family == laws.dirichlet and subject in domains and not rows)


def _default(domain: Domain) -> Distribution:
    """For returns with a standard deviation of 1."""
    if isinstance(domain, Transitions):
        return laws.dirichlet(np.where(np.eye(domain.shape[0]), STAY, MOVE))
    if isinstance(domain, Shares):
        return laws.beta(1, np.arange(domain.size, 0, -1))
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
        check_choice("set of priors", layer, (*SETS, *LIMITS))
        layer = SETS[layer](free)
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
        for one in (names := name.split(",")):
            if one in ("beta_mean", "beta_vol") and one not in known:
                raise InputError(f"the prior of {one!r} needs its regressors: pass x{one[4:]}=")
            check_choice("parameter in priors:", one, known)
            if one not in free:
                raise InputError(f"parameter {one!r} is both fixed and given a prior; drop one")
        if any(_names(subject) & _names(other) for other in checked):
            raise InputError(f"parameter {name!r} is given two priors; drop one")
        try:
            checked[subject] = law = distribution_of(given)
            if names != [one for one in free if one in names]:
                raise InputError(f"must name each once, in the order of {list(free)}")
            if _is_joint(subject, law, free):
                if gaps or squared:
                    raise InputError("must be on the parameters themselves")
                broken({one: free[one] for one in names}, law)
                _check_ties(known, names, joint=True)
            else:
                _check_ties(known, names, joint=False)
                _check(law, _gaps(free[name]) if gaps else free[name], squared)
        except InputError as error:
            raise InputError(f"the prior of {text!r} {error}") from None
        if isinstance(free.get(name), Transitions):
            rows = np.broadcast_to(checked[subject].shapes[0], free[name].shape)
            checked[subject] = laws.dirichlet(rows)
    return checked


def _check_ties(known: dict[str, Domain], names: list[str], joint: bool) -> None:
    for name, domain in known.items():
        if not (isinstance(domain, Relative) and domain.tied and name in names):
            continue
        if not (joint and set(domain.needs) <= set(names)):
            together = ",".join([*domain.needs, name])
            raise InputError(f"cannot stand alone; give a Dirichlet for {together!r}")


def _gaps(domain: Domain) -> Domain:
    if not isinstance(domain, IncreasingLogVariances):
        raise InputError("is on gaps, which only the increasing levels of regimes have")
    return Positive(shape=(domain.size - 1,))


def _check(law: Distribution, domain: Domain, squared: bool) -> None:
    """Refuse a law that the domain cannot take. The message follows "the prior of x"."""
    domain = domain.elements if isinstance(domain, Assembled) else domain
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
        raise InputError("is a Dirichlet, which must be on the parameter itself")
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
    for name, whole in layout.items:
        framed = isinstance(whole, Relative) and name in defaults
        domain = whole.base if framed else whole  # type: ignore[attr-defined]
        domain = domain.elements if isinstance(domain, Assembled) else domain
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
        elif isinstance(domain, Shares):
            priors[name] = Parts(Elementwise.of(law, Interval(shape=(domain.size,))), domain)
        else:
            priors[name] = Elementwise.of(law, domain, origin, unit, squared)
        if isinstance(whole, Assembled):
            priors[name] = Entries(priors[name], whole)  # type: ignore[arg-type]
        if framed:
            priors[name] = Framed(priors[name], scales[name], whole)  # type: ignore[arg-type]
    return priors
