"""Engines: a model, parameters and data in; a likelihood or states out. They name no model."""
