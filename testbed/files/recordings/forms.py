"""Which form a file has: by its content where that tells, and otherwise by its name."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from testbed.errors import InputError
from testbed.files.recordings.matlab import HDF5_MAGIC
from testbed.files.recordings.raw import RAW_SUFFIXES
from testbed.files.recordings.recording import ReadOptions, parsing

Form = Literal["sigmf", "mat", "npy", "npz", "text", "raw"]

_SIGMF_NAME = re.compile(r"\.sigmf(-meta|-data|-collection|\.(tar|gz|xz|zip|tar\.gz|tar\.xz))?$")
_BY_SUFFIX: dict[str, Form] = {".mat": "mat", ".npy": "npy", ".npz": "npz"}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_SPREADSHEET = "a spreadsheet: save the sheet as CSV"
_FOREIGN = {
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "a web page, not samples: download the raw file",
    rb"(?s)RIFF....WAVE": "a WAV file: convert it to SigMF, or save I and Q as a raw file",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": _SPREADSHEET,
    rb"\xfd7zXZ\0|7z\xbc\xaf\x27\x1c|BZh\d1AY": "compressed: unpack it first",
    rb"\x89HDF\r\n": "HDF5 but not a MAT file, so its layout is unknown: save the samples as .npy",
}
# Samples can begin with marks this short by chance.
_FOREIGN_IF_UNNAMED = {
    rb"\x1f\x8b\x08": "compressed: unpack it first",
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03]c(numpy|torch)": "a pickle, which is never loaded: save it with np.save",
}


def refuse_placeholder(name: str | Path, head: bytes) -> None:
    """Refuse a file that only stands in for the data."""
    if not head:
        raise InputError(f"{name} is empty: copy or record it again")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not samples: run `git lfs pull` in its repository")
    if re.match(rb"(\.\./)*(\.git)?/annex/objects/", head):
        raise InputError(f"{name} is a git-annex pointer, not samples: run `git annex get` in its repository")


def recognise(path: Path, options: ReadOptions) -> Form:
    """The form of a file, or an error if it is known to be no recording."""
    with parsing(path, "a recording"), path.open("rb") as file:
        head = file.read(4096)
    refuse_placeholder(path, head)
    suffix = path.suffix.lower()
    if _SIGMF_NAME.search(path.name.lower()):
        return "sigmf"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if re.match(rb"MATLAB \d\.\d MAT-file", head) or (suffix == ".mat" and head.startswith(HDF5_MAGIC)):
        return "mat"
    if head.startswith(b"PK\x03\x04"):
        return _zip_form(path)
    if (
        head[257:262] == b"ustar"
        or path.with_suffix(".sigmf-meta").is_file()
        and suffix not in _TEXT_SUFFIXES
        and _is_dataset(path)
    ):
        return "sigmf"
    for mark, what in (_FOREIGN if suffix in RAW_SUFFIXES else _FOREIGN | _FOREIGN_IF_UNNAMED).items():
        if re.match(mark, head):
            raise InputError(f"{path} is {what}")
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    return "text" if suffix in _TEXT_SUFFIXES or _is_text(head, options) else "raw"


def _is_dataset(path: Path) -> bool:
    """Whether SigMF metadata beside a file of another name describes it."""
    metadata = path.with_suffix(".sigmf-meta")
    with parsing(metadata, "SigMF metadata"), metadata.open("rb") as file:
        return f'"{path.name}"'.encode() in file.read(1 << 16)


def _zip_form(path: Path) -> Form:
    with parsing(path, "a .npz or zip file"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.endswith(".sigmf-meta") for member in members):
        return "sigmf"
    if any(member.endswith(".npy") for member in members):
        return "npz"
    sheet = "xl/workbook.xml" in members or "content.xml" in members
    raise InputError(
        f"{path} is " + (_SPREADSHEET if sheet else "a zip file of no known form: unpack it first")
    )


def _is_text(head: bytes, options: ReadOptions) -> bool:
    """Whether the last lines of ``head`` are made of digits and punctuation, as binary samples never are."""
    for encoding in (options.encoding or "latin-1", "utf-16-le", "utf-16-be"):
        tail = head.decode(encoding, errors="replace")[-256:]
        numeric = len(re.findall(r"[-+0-9.,;eEij()\" \t\r\n]", tail))
        if numeric > 0.9 * len(tail) and re.search(r"\d", tail) and re.search(r"[\r\n,]", tail):
            return True
    return False
