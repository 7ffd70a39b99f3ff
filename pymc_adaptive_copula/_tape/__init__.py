"""A function of fixed shape, as a list of calls to small vector kernels.

A `Circuit` records the function element by element. `link` orders its work and lays out its memory,
and the resulting `Tape` runs without Python. Only the kernels are compiled, once for all models.
"""
