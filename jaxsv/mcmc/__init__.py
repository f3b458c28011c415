"""Markov chain Monte Carlo: a posterior (`target`), and the samplers that explore it."""
