"""When one model is a special case of another, and what that means for a likelihood ratio."""

from typing import Any, NamedTuple


class Nesting(NamedTuple):
    """What the restriction does to the larger model's parameters."""

    boundaries: int = 0  # how many it puts on an end of their range
    unidentified: bool = False  # whether it leaves some without any effect

    def then(self, *others: "Nesting | None") -> "Nesting | None":
        """Several restrictions at once. None if any is not one."""
        parts = [part for part in (self, *others) if part is not None]
        if len(parts) <= len(others):
            return None
        return Nesting(sum(p.boundaries for p in parts), any(p.unidentified for p in parts))


INTERIOR, BOUNDARY, UNIDENTIFIED = Nesting(), Nesting(1), Nesting(unidentified=True)

# By (smaller, larger). The normal is a t at 1 / nu = 0.
ERRORS = {
    ("normal", "t"): BOUNDARY,
    ("normal", "skew_t"): BOUNDARY,
    ("normal", "ged"): INTERIOR,
    ("normal", "skew_normal"): INTERIOR,
    ("t", "skew_t"): INTERIOR,
}
WIDER_KINDS = {
    "arch": ("garch", "gjr", "aparch", "gqarch"),
    "garch": ("arch", "gjr", "aparch", "gqarch"),
    "igarch": ("garch", "gjr", "aparch", "gqarch"),
    "gjr": ("aparch",),
    "tarch": ("aparch",),
}


def common_nesting(larger: Any, smaller: Any) -> Nesting | None:
    """That of two built-in models' means, error laws and added terms."""
    big, small = larger.return_law, smaller.return_law
    errors = INTERIOR if big.errors == small.errors else ERRORS.get((smaller.errors, larger.errors))
    if smaller.errors == "t" and larger.errors != "t" and getattr(smaller, "leverage", False):
        errors = None  # rho is the correlation with a t's numerator, but with a skew-t's score
    fits = (
        (smaller.mean == "zero" or larger.mean == "constant")
        and smaller.ar <= larger.ar
        and (not smaller.ar or smaller.ar_start == larger.ar_start)
        and small.in_mean in (None, big.in_mean)
        and small.noise <= big.noise
        and small.jumps <= big.jumps
    )
    added = Nesting(int(big.noise > small.noise), big.jumps > small.jumps)
    return added.then(errors) if fits else None


def garch_nesting(larger: Any, smaller: Any) -> Nesting | None:
    """That of two GARCH recursions."""
    news, variances = larger.p - smaller.p, larger.q - smaller.q
    kinds = smaller.kind, *WIDER_KINDS.get(smaller.kind, ())
    if min(news, variances) < 0 or larger.kind not in kinds or larger.initial != smaller.initial:
        return None
    if larger.kind == "egarch":
        return INTERIOR
    if news and larger.kind in ("aparch", "gqarch"):  # without alpha, gamma has no effect or room
        return UNIDENTIFIED
    return Nesting(news * (2 if larger.kind in ("gjr", "tarch") else 1) + variances)
