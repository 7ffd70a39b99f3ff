"""Tuning for hierarchical models: the default tuner, on the shared parameters alone."""
