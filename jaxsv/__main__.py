"""`python -m jaxsv` runs the command."""

from jaxsv.cli import run

run()
