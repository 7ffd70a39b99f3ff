"""`sample`: the step methods' chains, run block by block."""
