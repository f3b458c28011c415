"""Every public function documents its arguments and result, and its example runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsv

MODULES = jaxsv, jaxsv.functional, jaxsv.custom, jaxsv.datasets
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = [name for name, member in PUBLIC.items() if not inspect.isclass(member)]


def examples_of(name):
    """The doctests of a function, or of a class and the methods that it has or inherits."""
    member = PUBLIC[name]
    owners = member.__mro__ if inspect.isclass(member) else [member]
    finder = doctest.DocTestFinder()
    found = [test for owner in owners if "jaxsv" in owner.__module__ for test in finder.find(owner)]
    return {test.name: test for test in found if test.examples}


EXAMPLES = {f"{name}:{key}": test for name in PUBLIC for key, test in examples_of(name).items()}
DISTINCT = {test.docstring: name for name, test in EXAMPLES.items()}.values()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_a_full_docstring(name):
    text, parameters = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    assert "Example:" in text and ("Returns:" in text or "Yields:" in text)
    arguments = text.partition("Args:")[2]
    assert [parameter for parameter in parameters if parameter not in arguments] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTINCT)
def test_the_example_runs(name):
    y = jaxsv.datasets.load("eurusd")["2008":].iloc[:400]
    test = EXAMPLES[name]
    test.globs = {"jaxsv": jaxsv, "np": np, "pd": pd, "jax": jax, "jnp": jnp, "y": y}
    assert doctest.DocTestRunner().run(test).failed == 0
