"""Immutable fitted densities, each with `sample`, `logpdf` and a way to fit it."""
