"""Writes arrays to bytes, and bytes to files, so that a crash leaves no half-written file."""

import io
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array


def encode(description: dict[str, Any], arrays: dict[str, Array]) -> bytes:
    """Return an ``.npz`` archive of `arrays`, with `description` in it as JSON."""
    buffer = io.BytesIO()
    contents: dict[str, Any] = arrays | {"description": np.array(json.dumps(description))}
    np.savez(buffer, **contents)
    return buffer.getvalue()


def decode(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """Undo `encode`."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("description").item()), arrays


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` whole, or not at all."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
