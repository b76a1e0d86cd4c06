"""Outputs that appear whole or not at all, and never in place of an earlier result."""

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError


def check_free(path: Path, *, folder: bool = False) -> None:
    """Refuse an output that is taken or cannot be written. Call it before the work that fills it."""
    try:
        if os.path.lexists(path) and not (folder and path.is_dir() and not any(path.iterdir())):
            raise InputError(f"{path} exists already, and results are never overwritten: choose another name")
        parent = next(place for place in path.absolute().parents if place.exists())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: {parent} is not a folder that you can write to")


@contextmanager
def new_file(path: Path, *, replace: bool = False) -> Iterator[Path]:
    """Yield a scratch name with the same suffix; what is written there becomes ``path`` on success."""
    if not replace:
        check_free(path)
    with _scratch(path) as scratch:
        yield scratch
        if not replace:
            check_free(path)
        scratch.replace(path)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder that becomes ``path`` on success. An empty folder may stand there."""
    check_free(path, folder=True)
    target = path.resolve()
    with _scratch(target) as scratch:
        scratch.mkdir()
        yield scratch
        check_free(path, folder=True)
        if target.is_dir():
            target.rmdir()
        scratch.rename(target)


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    scratch = path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch, ignore_errors=True)
        elif scratch.exists():
            scratch.unlink()


def to_json(value: Any, *, indent: int | None = 2) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
