"""Fits and posteriors on disk, in the format that docs/storage.md describes."""

from jaxsv.results.storage.archive import is_saved
from jaxsv.results.storage.fields import load, save

__all__ = ["is_saved", "load", "save"]
