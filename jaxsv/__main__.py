"""`python -m jaxsv` runs the command."""

from jaxsv.front.cli import run

run()
