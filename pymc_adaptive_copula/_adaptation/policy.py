"""The interface between a chain and its adaptation."""

import sys

import numpy as np

from .._proposals.weighted import WeightedSample
from .._transitions.state import Draws, State
from .._transitions.sweep import Sweep
from .problem import Density, Options
from .search import Progress

NEVER = sys.maxsize


class Policy:
    """Decides which sweep a chain uses, and changes it only between draws, while tuning.

    Attributes
    ----------
    sweep : Sweep or None
        None until `prepare` has finished.
    next_update : int
        The number of observed draws at which `update` is due.
    spent : int
        Evaluations made by the policy itself.
    warmup : Draws or None
        Draws that preparation made anyway, which can serve as the first tuning draws.
    typical : WeightedSample or None
        Points that stand for the posterior, where preparation found some.
    history, findings : list
        How the fit improved, and what the user should be warned of.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.sweep: Sweep | None = None
        self.observed = self.spent = 0
        self.next_update = NEVER
        self.warmup: Draws | None = None
        self.typical: WeightedSample | None = None
        self.history: list[Progress] = []
        self.findings: list[str] = []

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """Do one stage of the work before the first draw, and return the state to go on from."""
        raise NotImplementedError

    def observe(self, draws: Draws) -> None:
        """Take note of tuning draws."""
        self.observed += len(draws)

    def update(self, density: Density, state: State, rng: np.random.Generator) -> None:
        """Adapt, and set `next_update`."""

    def finish(self, rng: np.random.Generator) -> None:
        """Adapt for the last time. A chain that runs ahead of its tuning must see no change."""
