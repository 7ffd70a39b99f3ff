"""A model's log density as a function of a batch of flat, unconstrained points."""
