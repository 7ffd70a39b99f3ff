"""Takes one chain from its start to its last draw, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymc.stats.convergence import log_warning

from .._arrays import Floats
from .._chain import Block, Chain
from .._steps.recipe import as_sampler_warning, parcel_of, stat_values
from .._target.density import ModelDensity
from .._target.evaluators import Evaluator
from .._target.target import Snapshot
from .checkpoint import Checkpoint
from .recorder import Recorder
from .workforce import Workforce

_LARGEST_BLOCK, _MOST_VALUES_IN_A_BLOCK = 32_768, 2**21


@dataclass(frozen=True, eq=False)
class Job:
    """What the chains of a run have in common."""

    snapshot: Snapshot
    tune: int
    draws: int
    workforce: Workforce
    recorder: Recorder
    checkpoint: Checkpoint | None

    @property
    def costly(self) -> bool:
        """Whether evaluations may be slow, so work is best saved and shown in small parts."""
        slow = self.snapshot.logp.holds_gil or self.snapshot.groups > 0
        return slow or self.workforce.external or self.checkpoint is not None

    @cached_property
    def inline(self) -> bool:
        """Whether a batch is simply evaluated whole, in the thread that asks."""
        return not self.costly and not self.workforce.splits_batches

    def log_density(self, rows: Floats) -> Floats:
        """Evaluate the model's log density on behalf of no chain."""
        return np.concatenate([*self.workforce.evaluate(self.snapshot.logp, rows, len(rows))])[:, 0]


class Runner:
    """One chain of a job.

    Attributes
    ----------
    chain : Chain or None
        None until the chain has started, or has been given another's tuning.
    tuned, kept, evaluations, accept_rate
        Progress so far.
    """

    def __init__(self, job: Job, index: int, rng: np.random.Generator) -> None:
        self.job, self.index, self.rng = job, index, rng
        self.density = ModelDensity(
            job.snapshot, np.arange(job.snapshot.layout.size), self.evaluate
        )
        self.chain: Chain | None = None
        self.tuned = self.kept = self.evaluations = 0
        self.accept_rate = np.nan
        self._proposal_id = 0

    @property
    def frozen(self) -> bool:
        """Whether tuning is over."""
        return self.chain is not None and not self.chain.tuning

    @property
    def walks(self) -> int:
        """The number of evaluations per draw that have to be made one after another."""
        chain = self.chain
        return chain.sweep.walks * chain.thin if chain and chain.sweep else 0

    def evaluate(self, evaluator: Evaluator, rows: Floats) -> Floats:
        """Evaluate on the job's workers. While tuning, a checkpoint keeps every value."""
        job = self.job
        if job.inline:
            self.evaluations += len(rows)
            return evaluator(rows)

        def pieces(rows: Floats) -> Iterator[Floats]:
            most = max(16, self.evaluations // 64) if job.costly else len(rows)
            for values in job.workforce.evaluate(evaluator, rows, most):
                self.evaluations += len(values)
                yield values

        if job.checkpoint is not None and not self.frozen:
            return job.checkpoint.evaluate(rows, pieces)
        parts = list(pieces(rows))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def resume(self) -> None:
        """Take up the tuned chain and the draws that the checkpoint has, if it has any."""
        checkpoint = self.job.checkpoint
        if checkpoint is not None and self.index in checkpoint.chains:
            self._adopt(chain := checkpoint.chains[self.index])
            for draws in checkpoint.take_draws(self.index):
                if self.kept < self.job.draws:
                    self._record(chain.describe(draws[: self.job.draws - self.kept]))

    def freeze(self, chain: Chain) -> None:
        """Go on with a chain whose tuning has just ended."""
        if self.job.checkpoint is not None:
            self.job.checkpoint.save_chain(self.index, chain)
        self._adopt(chain)

    def _adopt(self, chain: Chain) -> None:
        self.chain, self.tuned, self.evaluations = chain, self.job.tune, int(chain.evaluations)
        self._proposal_id = int(parcel_of(chain, self.job.snapshot.layout) or 0)

    def advance(self) -> None:
        """Do the next piece of work."""
        job, chain = self.job, self.chain
        assert chain is not None
        if chain.tuning and self.tuned == job.tune:
            chain.end_tuning(self.density, self.rng)
            self.freeze(chain)
            return
        left = job.tune - self.tuned if chain.tuning else job.draws - self.kept
        count = min(left, self._block_size())
        saving_values = chain.tuning and job.checkpoint is not None
        if self.walks and job.workforce.has_processes and not saving_values:
            chain, self.rng, blocks = job.workforce.advance(chain, self.rng, count)
            self.chain, self.evaluations = chain, int(chain.evaluations)
        else:
            blocks = [chain.advance(self.density, self.rng, count)]
        if chain.tuning:
            self.tuned += sum(len(block.draws) for block in blocks)
            self.accept_rate = float(blocks[-1].accept_rate[-1])
            return
        if job.checkpoint is not None:
            job.checkpoint.save_draws(self.index, chain, [block.draws for block in blocks])
        for block in blocks:
            self._record(block)

    def _block_size(self) -> int:
        """Grow blocks with the run, so that an interruption loses a small share of it."""
        job, width = self.job, self.job.workforce.width
        made = self.kept if self.frozen else self.tuned
        if job.costly:
            # Workers wait for each other at the end of a block, so each gets several rows.
            size = width * max(made // (16 * width), 16 // width, 8)
        else:
            # Threads take turns at the GIL for each block, so long runs use few, large ones.
            size = 512 if self.walks else max(2048, min(2 * made, 8192), made)
        return max(min(size, _LARGEST_BLOCK, _MOST_VALUES_IN_A_BLOCK // job.recorder.width), 1)

    def _record(self, block: Block) -> None:
        assert self.chain is not None
        stats = stat_values(block, self.chain, self._proposal_id)
        self.job.recorder.record(self.index, block.draws.points, stats, self.evaluate)
        self.kept += len(block.draws)
        self.accept_rate = float(block.accept_rate[-1])
        for _, message in block.warnings:
            log_warning(as_sampler_warning(message))
