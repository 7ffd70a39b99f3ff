"""Chooses the effects of a model that are independent across groups, given all else."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Ints
from .._tape.groups import Dependence
from .._tape.link import link
from .._transitions.groups import Grouping
from .evaluators import traced
from .graph import Graph

# A block of k effects costs (k + 1)(k + 2) / 2 evaluations to standardise.
_LARGEST_BLOCK = 5
# Small crossed factors make narrow funnels, so up to this many of their effects form one block.
_LARGEST_SINGLE_BLOCK = 16
# With fewer groups or parameters than these, one joint proposal does as well.
FEWEST_GROUPS, _FEWEST_PARAMETERS = 6, 10


def find_grouping(
    graph: Graph, data: Sequence[Any], named: tuple[str, ...] | None, centred: set[str]
) -> Grouping | None:
    """Return the split of a log density, or None if there is none worth making.

    `named` lists the value variables to carry. Without it, variables join for as long as more
    effects are carried, the largest first. So of crossed factors the largest is taken.
    The `centred` variables are those whose priors depend on other parameters.
    """
    layout = graph.layout
    sizes = {name: len(layout.columns([name])) for name in layout.names}
    names = named or sorted(
        (n for n in sizes if sizes[n] >= FEWEST_GROUPS), key=lambda n: -sizes[n]
    )
    if not names or (named is None and layout.size < _FEWEST_PARAMETERS):
        return None
    circuit, _, outputs = traced(graph, data)
    dependence = Dependence(circuit, np.concatenate([o.ravel() for o in outputs]), layout.size)
    if named is not None:
        blocks = dependence.blocks(layout.columns(named), _LARGEST_BLOCK)
        if blocks.size < len(layout.columns(named)) or blocks.shape[1] < 2:
            raise ValueError(
                f"The `effects` {list(named)} do not fall into independent groups of one size, "
                f"with up to {_LARGEST_BLOCK} values each. Leave out those that cross or tie "
                "the others."
            )
    else:
        blocks = _most_effects(dependence, [layout.columns([name]) for name in names])
        left = [name for name in centred if not np.isin(layout.columns([name]), blocks).all()]
        funnels = [
            layout.columns([name]) for name in layout.names if name in left and sizes[name] > 2
        ]
        if blocks.shape[1] < FEWEST_GROUPS:
            return None
        if funnels and blocks.size + sum(map(len, funnels)) <= _LARGEST_SINGLE_BLOCK:
            blocks = np.unique(np.concatenate([blocks.ravel(), *funnels]))[:, None]
    shared = np.setdiff1d(np.arange(layout.size), blocks)
    tape = link(circuit, [shared, blocks.ravel()], dependence.totals(blocks), batched=False)
    carried = [name for name in layout.names if np.isin(layout.columns([name]), blocks).any()]
    return Grouping(tape, shared, np.ascontiguousarray(blocks), tuple(carried))


def _most_effects(dependence: Dependence, variables: list[Ints]) -> Ints:
    best = np.empty((1, 0), np.int64)
    for first, columns in enumerate(variables):
        if sum(map(len, variables[first:])) <= best.size:
            break
        blocks = dependence.blocks(columns, _LARGEST_BLOCK)
        for more in variables[first + 1 :] if blocks.size else ():
            joined = dependence.blocks(np.concatenate([columns, more]), _LARGEST_BLOCK)
            if joined.size > blocks.size and joined.shape[1] >= FEWEST_GROUPS:
                blocks, columns = joined, np.concatenate([columns, more])
        best = max(best, blocks, key=np.size)
    return best
