"""The result of `jaxsv.sample`: running the chains, their draws and paths, and predictive draws."""
