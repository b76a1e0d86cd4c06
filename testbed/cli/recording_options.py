"""The options of commands that read recordings: one for each field of ``ReadOptions``."""

from typing import Annotated, Any

import typer


def _option(flag: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="Reading recordings")


RawType = Annotated[
    str | None,
    _option("--raw-type", "Sample type of raw files whose names do not give it: cf32, ci16, ...", "TYPE"),
]
RawChannels = Annotated[int, _option("--raw-channels", "Channels interleaved in each raw file.", "N")]
IqPairs = Annotated[
    bool, _option("--iq-pairs", "Take real arrays, and CSV columns without I/Q names, as I and Q in turn.")
]
Encoding = Annotated[
    str | None, _option("--encoding", "Encoding of CSV files that do not mark it, such as cp1252.", "NAME")
]
DecimalMark = Annotated[
    str | None, _option("--decimal", "Decimal mark of CSV files, '.' or ',', where it is ambiguous.", "MARK")
]
