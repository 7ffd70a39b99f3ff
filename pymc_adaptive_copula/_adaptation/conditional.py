"""The default policy for a step on some of the variables, whose target moves with the others."""

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._proposals.bent_mixture import BentMixture
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.increments import LocalIncrements
from .._proposals.mixtures import fit_normal_mixture
from .._proposals.weighted import WeightedSample
from .._transitions.density import Density
from .._transitions.state import Draws, State
from .._transitions.sweep import Sweep
from .moves import local_increments
from .policy import Policy
from .problem import Options
from .tuner import Tuner

# The conditional is searched again at these draws, as the other variables settle.
_SEARCHES = (25, 100)
_WALKS = 2


class ConditionalPolicy(Policy):
    """Blends a fit to one conditional with a fit to the chain's history, and adds local moves."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._conditional: tuple[BentMixture, LocalIncrements] | None = None
        self._iterates: list[Floats] = []

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """Search the first conditional, in one go: the next stage would see another one."""
        search = self._search(density, state, rng)
        self._rebuild(rng)
        return search.pick_start(rng)

    def observe(self, draws: Draws) -> None:
        """Keep the iterates."""
        super().observe(draws)
        self._iterates.append(draws.points)

    def update(self, density: Density, state: State, rng: np.random.Generator) -> None:
        """Search again early on, and refit to the history at doubling intervals."""
        if self.observed in _SEARCHES:
            self._search(density, state, rng)
        self._rebuild(rng)

    def finish(self, rng: np.random.Generator) -> None:
        """Refit to the whole history. A chain on a moving target never runs ahead."""
        self._rebuild(rng)

    def _search(self, density: Density, state: State, rng: np.random.Generator) -> Tuner:
        dim = len(state.point)
        budget = min(self.options.budget_for(dim) // (1 + len(_SEARCHES)), 20_000 + 20 * dim**2)
        search = Tuner(self.options, state, budget)
        rounds = search.finished(density, rng)
        self._conditional = rounds.proposal, local_increments(rounds)
        self.report.history += [
            replace(p, evaluations=p.evaluations + self.spent) for p in search.history
        ]
        self.spent += search.spent
        return search

    def _rebuild(self, rng: np.random.Generator) -> None:
        assert self._conditional is not None
        proposal, increments = self._conditional
        if self.observed >= _SEARCHES[-1]:
            iterates = np.concatenate(self._iterates)[self.observed // 5 :]
            proposal = _with_history(proposal, WeightedSample.from_iterates(iterates))
        antithetic = self.options.antithetic
        self.transition = Sweep.build(
            rng, proposal, increments, antithetic=antithetic, walks=_WALKS, block_size=256
        )
        self.next_update = min([n for n in _SEARCHES if n > self.observed] or [2 * self.observed])


def _with_history(proposal: BentMixture, sample: WeightedSample) -> BentMixture:
    """Add t components over where the conditional has been, with the weight that they need."""
    if sample.size < 5 * sample.dim:
        return proposal
    mixture = fit_normal_mixture(sample, int(np.clip(sample.size // (60 * sample.dim), 1, 4)))
    parts = replace(mixture.components, dofs=np.full(len(mixture), 10.0))
    parts = Ellipticals.stack([parts, Ellipticals.single(*sample.moments, 4.0)])
    history = Blend(None, parts, np.r_[0.8 * mixture.weights, 0.2])
    odds = np.exp(np.minimum(proposal.logpdf(sample.points) - history.logpdf(sample.points), 50))
    share = 0.5
    for _ in range(10):
        share = float(np.clip(sample.weights @ (share / (share + (1 - share) * odds)), 0.1, 0.9))
    return proposal.extended(history, share)
