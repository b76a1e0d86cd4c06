"""Recordings that are used together: as the channels of one, or as a signal and its noise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.files.recordings.recording import BLOCK, Recording, check_size


def stack_channels(parts: Sequence[Recording]) -> Recording:
    """One recording with the channels of all ``parts``, on one scale and cut to the shortest."""
    if len(parts) == 1:
        return parts[0]
    name = ", ".join(part.name for part in parts)
    lengths = [part.samples.shape[1] for part in parts]
    check_size(name, sum(len(part.samples) for part in parts), min(lengths))
    rate_hz = _shared(parts, "sample_rate_hz", "sample rates")
    frequency_hz = _shared(parts, "frequency_hz", "centre frequencies")
    model = next((part for part in parts if part.full_scale), parts[0])
    parts = [match_scale(part, model) for part in parts]
    notes = [note for part in parts for note in part.notes]
    if len(set(lengths)) > 1:
        counts = ", ".join(f"{length:,}" for length in lengths)
        notes.append(f"{name}: the lengths differ ({counts}), so all were cut to the first {min(lengths):,}")
    samples = np.concatenate([part.samples[:, : min(lengths)] for part in parts])
    return Recording(samples, name, rate_hz, frequency_hz, tuple(dict.fromkeys(notes)), model.full_scale)


def match_scale(recording: Recording, model: Recording) -> Recording:
    """``recording`` on the scale of ``model``, which came from the same receiver in perhaps another form.

    Integer formats are read with full scale 1, while CSV, MAT and NumPy files keep their numbers.
    Where both hold converter counts, a count is made the same size. Any other mix gets a note.
    """
    _shared([model, recording], "sample_rate_hz", "sample rates")
    counts = [part.full_scale is not None or _whole_numbers(part) for part in (recording, model)]
    if recording.full_scale == model.full_scale and counts[0] == counts[1]:
        return recording
    if all(counts) and None in (recording.full_scale, model.full_scale):
        factor = (recording.full_scale or 1.0) / (model.full_scale or 1.0)
        note = f"{recording.name}: holds converter counts, so it was put on the scale of {model.name}"
        samples, notes = recording.samples * factor, (*recording.notes, note)
        return replace(recording, samples=samples, notes=notes, full_scale=model.full_scale)
    note = (
        f"{recording.name} ({_scale(recording, counts[0])}) and {model.name} ({_scale(model, counts[1])}) "
        "are taken to be on one scale. If they are not, their powers cannot be compared: save both in one form"
    )
    return replace(recording, notes=(*recording.notes, note))


def _whole_numbers(recording: Recording) -> bool:
    blocks = (recording.samples[:, at : at + BLOCK] for at in range(0, recording.samples.shape[1], BLOCK))
    return all(np.array_equal(block, np.rint(block)) for block in blocks)


def _scale(recording: Recording, counts: bool) -> str:
    if recording.full_scale:
        return f"integers divided by {recording.full_scale:,.0f}"
    return "whole numbers, as stored" if counts else "fractional numbers, as stored"


def _shared(parts: Sequence[Recording], field: str, what: str) -> float | None:
    stated = [(part.name, value) for part in parts if (value := getattr(part, field)) is not None]
    # Radios report a setting as they rounded it.
    if any(not math.isclose(value, stated[0][1], rel_tol=1e-4) for _, value in stated):
        found = "; ".join(f"{name}: {value:,.0f} Hz" for name, value in stated)
        raise InputError(f"the {what} differ ({found}): use recordings made with the same settings")
    return stated[0][1] if stated else None
