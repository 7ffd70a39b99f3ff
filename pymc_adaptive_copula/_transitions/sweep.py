"""The fixed sequence of transitions that makes one draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._proposals.blend import Blend
from .._proposals.increments import Increments
from .antithetic import Antithetic
from .independence import Independence
from .random_walk import RandomWalk
from .state import Draws, LogDensity, State
from .stream import Stream


@dataclass(eq=False)
class Sweep:
    """`jumps` independence transitions, then `walks` random walk transitions."""

    jump: Independence | None
    jumps: int
    walk: RandomWalk | None
    walks: int

    @classmethod
    def build(
        cls,
        rng: np.random.Generator,
        proposal: Blend | None = None,
        increments: Increments | None = None,
        *,
        antithetic: bool = False,
        jumps: int = 1,
        walks: int = 1,
        block_size: int = 2048,
    ) -> "Sweep":
        """Make a sweep with fresh random streams. Either kind of move may be left out."""
        jump = walk = None
        if proposal is not None:
            kind = Antithetic if antithetic else Independence
            jump = kind(proposal, Stream.start(rng, block_size))
        if increments is not None and walks:
            walk = RandomWalk(increments, Stream.start(rng, block_size))
        return cls(jump, jumps if jump else 0, walk, walks if walk else 0)

    def reseeded(self, rng: np.random.Generator) -> "Sweep":
        """Return the same moves with fresh random streams."""

        def renewed(move: Any) -> Any:
            return move and replace(move, stream=Stream.start(rng, move.stream.block_size))

        return Sweep(renewed(self.jump), self.jumps, renewed(self.walk), self.walks)

    def run(self, state: State, count: int, log_density: LogDensity) -> tuple[State, Draws]:
        """Make `count` sweeps. The result is the same however a run is divided into calls."""
        if self.jump is None:
            assert self.walk is not None
            state, walked = self.walk.run(state, count * self.walks, log_density)
            return state, walked.grouped(self.walks)

        offers = self.jump.offers(count * self.jumps, log_density)
        if self.walk is None:
            state, jumped = self.jump.run(state, offers, log_density)
            return state, jumped.grouped(self.jumps)

        jump_runs, walk_runs = [], []
        for start in range(0, count * self.jumps, self.jumps):
            some = tuple(column[start : start + self.jumps] for column in offers)
            state, jumped = self.jump.run(state, some, log_density)
            state, walked = self.walk.run(state, self.walks, log_density)
            jump_runs.append(jumped)
            walk_runs.append(walked)
        jumped = Draws.concatenate(jump_runs).grouped(self.jumps)
        walked = Draws.concatenate(walk_runs).grouped(self.walks)
        return state, Draws(
            walked.points,
            walked.logp,
            jumped.accepted,
            jumped.acceptance,
            jumped.log_weight,
            jumped.evaluations + walked.evaluations,
            jumped.invalid + walked.invalid,
        )
