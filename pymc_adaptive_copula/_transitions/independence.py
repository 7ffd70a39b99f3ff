"""The independence Metropolis-Hastings transition."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._kernels.scan import scan_singles
from .._proposals.blend import Blend
from .state import Draws, LogDensity, State, reject_invalid
from .stream import Stream

# Evaluated proposals and their uniforms, one row per transition.
Offers = tuple[Floats, ...]


@dataclass(eq=False)
class Independence:
    """Proposals from a fixed density. They ignore the state, so they are evaluated in batches."""

    proposal: Blend
    stream: Stream

    def _draw_block(self, rng: np.random.Generator, count: int) -> tuple[Floats, ...]:
        points = self.proposal.sample(rng, count)
        return points, self.proposal.logpdf(points), rng.random(count)

    def offers(self, count: int, log_density: LogDensity) -> Offers:
        """Draw and evaluate the proposals of the next `count` transitions."""
        points, logq, uniforms = self.stream.take(count, self._draw_block)
        return points, *reject_invalid(log_density(points)), logq, uniforms

    def run(self, state: State, offers: Offers, log_density: LogDensity) -> tuple[State, Draws]:
        """Accept or reject each offer in turn."""
        points, logp, invalid, logq, uniforms = offers
        here, memo = state.point[None], state.memo
        if memo is None:
            memo = state.logp - self.proposal.logpdf(here)
        offered = logp - logq
        log_weights = np.concatenate([memo, offered])
        held, accepted, acceptance = scan_singles(log_weights, uniforms)
        points = np.concatenate([here, points]).take(held, axis=0)
        logp = np.concatenate([[state.logp], logp])[held]
        draws = Draws(points, logp, accepted, acceptance, offered, np.ones(len(held)), invalid)
        return State(points[-1].copy(), float(logp[-1]), log_weights[held[-1:]]), draws
