"""Finding the four links among the variables of a NumPy or MAT file, and working out their axes."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from testbed.errors import InputError
from testbed.files.recordings.forms import refuse_placeholder
from testbed.files.recordings.matlab import HDF5_MAGIC, matlab_variables
from testbed.files.recordings.numpy_files import npy_variables, npz_variables
from testbed.files.recordings.recording import parsing
from testbed.files.recordings.variables import Variable
from testbed.model import MAX_ANTENNAS

MAX_CASES = 100_000
MAX_ENTRIES = 4_000_000  # cases × (largest antenna count)²
_PERMUTE = "move them first, in MATLAB by permute(H, [3 1 2])"

Shapes = dict[str, tuple[int, ...]]


def list_variables(path: Path) -> tuple[dict[str, Variable], bool]:
    """The file's numeric arrays, not yet loaded, and whether it is a MAT file. The content decides."""
    with parsing(path, "a channel file"), path.open("rb") as file:
        head = file.read(128)
    refuse_placeholder(path, head)
    if head.startswith(b"PK"):
        return npz_variables(path), False
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path), False
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return matlab_variables(path), True
    kind = "HDF5 but not a MAT file" if head.startswith(HDF5_MAGIC) else "neither a NumPy nor a MAT file"
    raise InputError(f"{path} is {kind}: write the channels with np.savez, or with MATLAB's save")


def without_owner(variables: dict[str, Variable], key: str) -> dict[str, Variable]:
    """The variables, and the fields of the one struct that holds ``key`` as if they were variables too."""
    owners = [name.removesuffix(key) for name in variables if name.endswith(f".{key}")]
    if key in variables or len(owners) != 1:
        return variables
    return variables | {n.removeprefix(owners[0]): v for n, v in variables.items() if n.startswith(owners[0])}


def lookalike(name: str, variables: Mapping[str, Variable]) -> str | None:
    """A variable that differs from ``name`` only in case or punctuation, or by a suffix such as _db."""
    pattern = re.compile(rf"(.*\.)?{name.replace('_', '_?')}(_?db|_.*|[{{(.].*)?", re.IGNORECASE)
    return next(filter(pattern.fullmatch, variables), None)


def contents(variables: Mapping[str, Variable]) -> str:
    """What a file holds, for a message."""
    listed = [f"{name} ({variable})" for name, variable in list(variables.items())[:12]]
    return ", ".join(listed + ["..."] * (len(variables) > 12)) or "no numeric arrays"


def case_shapes(path: Path, stored: Shapes, *, is_mat: bool, cases: int | None) -> tuple[Shapes, list[str]]:
    """Each link's ``(cases, M, N)``, and notes on how it was chosen.

    MATLAB drops a last axis of length 1, so there a matrix may be ``(cases, M)`` for a single transmitter.
    """
    for link, shape in stored.items():
        if len(shape) > 3 or 0 in shape or (len(shape) == 1 and shape != (1,)):
            raise InputError(f"{path}: H_{link} has shape {shape}: expected (M, N) or (cases, M, N)")
    as_stated = {link: (1, 1, 1, *shape)[-3:] for link, shape in stored.items()}
    restored = {link: (*shape, 1, 1, 1)[:3] for link, shape in stored.items()}
    readings = [as_stated, restored] if restored != as_stated and (is_mat or cases) else [as_stated]
    fitting = [shapes for shapes in readings if _fit_together(shapes) and cases in (None, shapes["sr"][0])]
    possible = [shapes for shapes in fitting if _antennas(shapes) <= MAX_ANTENNAS]
    if not possible:
        raise InputError(f"{path}: {_misfit(stored, bool(fitting), cases)}")
    shapes = possible[0]
    count, m, n = shapes["sr"]
    limit = min(MAX_CASES, MAX_ENTRIES // _antennas(shapes) ** 2)
    if count > limit:
        raise InputError(f"{path} holds {count:,} cases, and the limit at their size is {limit:,}: split it")
    if len(possible) > 1 and m > 1:
        return shapes, [
            f"{path} is read as one case of {m}×{n} links. MATLAB saves {m} cases of {n}×1 links in the same "
            f"shape: for those, add --cases {m}"
        ]
    if shapes != as_stated and all(len(shape) == 2 for shape in stored.values()) and cases is None:
        return shapes, [f"{path} is read as {count} cases with one transmit antenna, a case in each row"]
    if cases is None and (last := _cases_last(stored)) and _antennas(last) < _antennas(shapes):
        return shapes, [
            f"{path} is read as {count} cases of {m}×{n} links. If the cases come last, {_PERMUTE}"
        ]
    return shapes, []


def _antennas(shapes: Shapes) -> int:
    return max(max(shape[1:]) for shape in shapes.values())


def _fit_together(shapes: Shapes) -> bool:
    (cases, m_r, n_s), (_, m_d, n_r) = shapes["sr"], shapes["rd"]
    wanted = {"sr": (m_r, n_s), "rr": (m_r, n_r), "rd": (m_d, n_r), "sd": (m_d, n_s)}
    return all(shape == (cases, *wanted[link]) for link, shape in shapes.items())


def _misfit(stored: Shapes, too_large: bool, cases: int | None) -> str:
    found = ", ".join(f"H_{link} {shape}" for link, shape in stored.items())
    if too_large:
        fault = f"the shapes {found} have more than the limit of {MAX_ANTENNAS} antennas at one end"
    else:
        fault = (
            f"the shapes {found} do not fit together{f' as {cases} cases' if cases else ''}. With N transmit "
            "and M receive antennas, H_sr is (M_r, N_s), H_rr (M_r, N_r), H_rd (M_d, N_r) and H_sd "
            "(M_d, N_s), each with or without a first axis of cases"
        )
    return f"{fault}. The cases seem to come last: {_PERMUTE}" if _cases_last(stored) else fault


def _cases_last(stored: Shapes) -> Shapes | None:
    last: Shapes = {link: (math.prod(shape[2:]), *(*shape, 1, 1)[:2]) for link, shape in stored.items()}
    return last if _fit_together(last) and _antennas(last) <= MAX_ANTENNAS and last["sr"][0] > 1 else None
