"""The random walk Metropolis transition."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._proposals.increments import Increments
from .state import Draws, LogDensity, State
from .stream import Stream


@dataclass(eq=False)
class RandomWalk:
    """Symmetric moves. Each starts where the last ended, so they are evaluated one by one."""

    increments: Increments
    stream: Stream

    def _draw_block(self, rng: np.random.Generator, count: int) -> tuple[Floats, ...]:
        return self.increments.sample(rng, count), rng.random(count)

    def run(self, state: State, count: int, log_density: LogDensity) -> tuple[State, Draws]:
        """Make `count` transitions."""
        increments, uniforms = self.stream.take(count, self._draw_block)
        points = np.empty(increments.shape)
        logp, accepted, acceptance, invalid = np.zeros((4, count))
        for n, uniform in enumerate(uniforms.tolist()):
            proposed = state.point + increments[n]
            value = float(log_density(proposed[None])[0])
            if value < math.inf:
                acceptance[n] = probability = math.exp(min(value - state.logp, 0.0))
                if uniform < probability:
                    state, accepted[n] = State(proposed, value), 1.0
            else:
                invalid[n] = 1.0
            points[n], logp[n] = state.point, state.logp
        no_weight = np.full(count, np.nan)
        return state, Draws(points, logp, accepted, acceptance, no_weight, np.ones(count), invalid)
