"""The classical samplers, which move the path given the parameters and then the reverse."""

from jaxsv.mcmc.gibbs.block import Block
from jaxsv.mcmc.gibbs.mixture import Mixture
from jaxsv.mcmc.gibbs.single_move import SingleMove

__all__ = ["SAMPLERS", "Block", "Mixture", "SingleMove"]

SAMPLERS = (SingleMove, Mixture, Block)
