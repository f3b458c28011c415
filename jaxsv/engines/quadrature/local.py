"""The likelihood at many parameter values on the window of some central ones, for a sampler.

This saves the search for a grid and, unless the moves are approximate, the backward pass. The error
of a result is the posterior probability of the grid's edges.
"""

from typing import Any

import jax.numpy as jnp

from jaxsv.backend.parallel import is_parallel
from jaxsv.core.types import Params
from jaxsv.engines.base import LocalLikelihood
from jaxsv.engines.quadrature.chain import Chain
from jaxsv.engines.quadrature.passes import forward_only, scored
from jaxsv.engines.quadrature.placement import Window, coarsest_spacing, ends_of, placed
from jaxsv.engines.quadrature.refinement import Outcome, Problem, scales_for
from jaxsv.engines.results import Likelihood
from jaxsv.models.data import Data

MARGINS = 1.2, 1.5, 2.0  # the nodes of each form, over those that the central parameters need
MOST_NODES = 384
NARROWEST = 0.8  # of the window: a grid that spans less might miss a separate mode
BATCH = 16


class OnWindow(LocalLikelihood):
    """One pass of a chain. Its centre is a `Window`."""

    chain: Chain

    def evaluate(self, model: Any, params: Params, data: Data, centre: Window) -> Likelihood:
        chain = self.chain
        coarsest = coarsest_spacing(chain.scales(params, data, ends_of(centre)), data)
        grid = placed(centre, chain.nodes, coarsest)
        # The error of approximate moves shows only in a backward pass. A GPU always makes one:
        # the forward pass's error accumulates over all days, so its blocks cannot run side by side.
        if chain.approximate or is_parallel():
            value, _, review = scored(chain, params, data, grid, 0 * coarsest)
            error = review.edges.sum() + review.approximation_error
        else:
            value, error = forward_only(chain, params, data, grid)
        wide = (chain.nodes - 1) * grid.spacing >= NARROWEST * centre.reach.sum()
        return Likelihood(value, jnp.where(wide, error, jnp.inf))


def forms(problem: Problem, found: Outcome) -> list[tuple[LocalLikelihood, Window]]:
    """Forms with more and more nodes, on the window that a search found."""
    if not problem.accepts(found.error):
        return []
    chain, window = problem.chains[found.chain], found.window
    need = window.reach.sum() / coarsest_spacing(scales_for(problem, window), problem.data)
    step = 8 if need < 64 else 32  # rounding the sizes lets similar series share their programs
    sizes = sorted({step * -int(-margin * need // step) for margin in MARGINS})
    batch = BATCH if chain.batches_well else 1
    return [
        (OnWindow(chain=chain.resized(nodes), batch=batch), window)
        for nodes in sizes
        if nodes <= MOST_NODES
    ]
