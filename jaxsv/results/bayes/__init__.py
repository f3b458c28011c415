"""The front door of Bayesian estimation: `sample`, its `Posterior`, and predictive draws."""
