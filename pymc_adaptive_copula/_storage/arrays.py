"""Converts proposals and tuned chains to and from flat dictionaries of arrays.

The keys are part of the file formats: changing one needs a new version and a migration.
"""

from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import Any

import numpy as np

from .._adaptation.importance import Importance
from .._adaptation.search import Progress
from .._arrays import Array, as_floats
from .._chain import Chain
from .._proposals.blend import Blend
from .._proposals.copula import Copula
from .._proposals.ellipticals import Ellipticals
from .._proposals.increments import LocalIncrements
from .._proposals.marginals import Marginals
from .._transitions.antithetic import Antithetic
from .._transitions.independence import Independence
from .._transitions.random_walk import RandomWalk
from .._transitions.state import State
from .._transitions.stream import Stream
from .._transitions.sweep import Sweep

Arrays = dict[str, Array]
Stored = Mapping[str, Array]


def pack_fields(prefix: str, value: Any) -> Arrays:
    """Store a dataclass whose fields are all numeric."""
    return {
        f"{prefix}.{field.name}": np.asarray(getattr(value, field.name)) for field in fields(value)
    }


def unpack_fields(prefix: str, kind: Any, arrays: Stored) -> Any:
    """Undo `pack_fields`."""
    values = (arrays[f"{prefix}.{field.name}"] for field in fields(kind))
    return kind(*(as_floats(value) if value.ndim else value.item() for value in values))


def pack_blend(prefix: str, blend: Blend) -> Arrays:
    """Store a proposal density."""
    arrays = {f"{prefix}.weights": blend.weights} | pack_fields(
        f"{prefix}.components", blend.components
    )
    if blend.copula is not None:
        arrays |= pack_fields(f"{prefix}.marginals", blend.copula.marginals)
        arrays |= pack_fields(f"{prefix}.scores", blend.copula.scores)
    return arrays


def unpack_blend(prefix: str, arrays: Stored) -> Blend:
    """Undo `pack_blend`."""
    copula = None
    if f"{prefix}.scores.means" in arrays:
        marginals = unpack_fields(f"{prefix}.marginals", Marginals, arrays)
        copula = Copula(marginals, unpack_fields(f"{prefix}.scores", Ellipticals, arrays))
    components = unpack_fields(f"{prefix}.components", Ellipticals, arrays)
    return Blend(copula, components, as_floats(arrays[f"{prefix}.weights"]))


def pack_history(history: list[Progress]) -> Arrays:
    """Store the course of tuning."""
    return {"history": np.array([astuple(entry) for entry in history], float).reshape(-1, 3)}


def unpack_history(arrays: Stored) -> list[Progress]:
    """Undo `pack_history`."""
    return [Progress(int(spent), *rates) for spent, *rates in arrays["history"].tolist()]


def _moves(sweep: Sweep | None) -> list[Independence | RandomWalk]:
    assert sweep is not None
    return [move for move in (sweep.jump, sweep.walk) if move is not None]


def pack_position(chain: Chain) -> Arrays:
    """Store what changes from draw to draw."""
    state = chain.state
    return {
        "point": state.point,
        "memo": np.empty(0) if state.memo is None else state.memo,
        "scalars": np.array([state.logp, chain.evaluations, chain.invalid]),
        "positions": np.array([move.stream.position for move in _moves(chain.sweep)]),
    }


def restore_position(chain: Chain, arrays: Stored) -> None:
    """Undo `pack_position`."""
    logp, chain.evaluations, chain.invalid = arrays["scalars"].tolist()
    memo = as_floats(arrays["memo"]) if len(arrays["memo"]) else None
    chain.state = State(as_floats(arrays["point"]), logp, memo)
    for move, position in zip(_moves(chain.sweep), arrays["positions"].tolist()):
        move.stream.position = position


def pack_chain(chain: Chain) -> Arrays:
    """Store a chain whose tuning is over."""
    sweep = chain.sweep
    assert sweep is not None
    arrays = pack_position(chain) | pack_history(chain.history)
    arrays["counts"] = np.array(
        [chain.thin, sweep.jumps, sweep.walks, isinstance(sweep.jump, Antithetic)]
    )
    arrays["streams"] = np.array(
        [[move.stream.key, move.stream.block_size] for move in _moves(sweep)]
    )
    arrays["findings"] = np.array(chain.findings, str)
    if sweep.jump is not None:
        arrays |= pack_blend("proposal", sweep.jump.proposal)
    if sweep.walk is not None:
        increments = sweep.walk.increments
        if isinstance(increments, Blend):
            arrays |= pack_blend("increments", increments)
        else:
            arrays |= pack_fields("local", increments.shapes) | {
                "local.weights": increments.weights
            }
    if chain.importance is not None:
        arrays |= pack_fields("importance", chain.importance)
    return arrays


def unpack_chain(arrays: Stored) -> Chain:
    """Undo `pack_chain`."""
    thin, jumps, walks, antithetic = arrays["counts"].tolist()
    streams = [Stream(*row) for row in arrays["streams"].tolist()]
    jump = walk = None
    if jumps:
        kind = Antithetic if antithetic else Independence
        jump = kind(unpack_blend("proposal", arrays), streams[0])
    if "local.weights" in arrays:
        shapes = unpack_fields("local", Ellipticals, arrays)
        walk = RandomWalk(LocalIncrements(shapes, arrays["local.weights"]), streams[-1])
    elif walks:
        walk = RandomWalk(unpack_blend("increments", arrays), streams[-1])
    chain = Chain(None, State(arrays["point"], np.nan), thin, conditional=False)
    chain.sweep = Sweep(jump, jumps, walk, walks)
    chain.history, chain.findings = unpack_history(arrays), arrays["findings"].tolist()
    if "importance.key" in arrays:
        chain.importance = unpack_fields("importance", Importance, arrays)
    restore_position(chain, arrays)
    return chain
