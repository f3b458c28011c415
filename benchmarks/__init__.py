"""Measurements that are too slow or too noisy for a test. Run one with `python -m`."""
