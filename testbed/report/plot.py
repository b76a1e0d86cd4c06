"""What a plot shows: panels of series. Its image, its PDF and its CSV are all made from this description."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from numpy.typing import ArrayLike


def time_unit(longest_s: float) -> tuple[str, int]:
    """Choose the unit of a time axis, and give its length in seconds."""
    return ("h", 3600) if longest_s > 10_800 else ("min", 60) if longest_s > 300 else ("s", 1)


@dataclass(frozen=True)
class Series:
    """Holds the data that every kind of series has. ``x`` holds numbers, or the names of categories.

    A ``label`` goes into the legend, and has one look in all panels. ``style`` chooses that look by number,
    for series that belong together. A missing value is NaN or None.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    _: KW_ONLY
    style: int | None = None


@dataclass(frozen=True)
class Curve(Series):
    """Points joined by a line, with an interval from ``low`` to ``high`` as error bars or as a ``band``."""

    low: ArrayLike | None = None
    high: ArrayLike | None = None
    _: KW_ONLY
    band: bool = False
    line: Literal["-", "--", ":", "none"] | None = None  # None: the style's own dashes
    marker: str | None = None  # Matplotlib's code, or "none"; None: the style's own


@dataclass(frozen=True)
class Bars(Series):
    """A bar for each category, with its value in writing. A panel's bars stand side by side.

    With a ``base`` they form a waterfall: each bar lies on its side, and runs from its base by its value.
    """

    base: ArrayLike | None = None
    _: KW_ONLY
    decimals: int = 2


@dataclass(frozen=True)
class Cloud(Series):
    """Many small dots, on axes of equal scale."""


@dataclass(frozen=True)
class Matrix(Series):
    """Levels in dB, ``z`` ``(y, x)``, as shaded cells with their values in writing."""

    z: ArrayLike


@dataclass(frozen=True)
class Contours(Series):
    """Numbered contours of ``z`` ``(y, x)`` over a shading, or ``faint`` ones alone."""

    z: ArrayLike
    levels: ArrayLike
    faint: bool = False


@dataclass(frozen=True)
class Guide(Series):
    """A line across the panel at one ``x`` or one ``y``, or a shaded range between two values of ``x``."""

    x: ArrayLike = ()
    y: ArrayLike = ()


@dataclass(frozen=True)
class Panel:
    """One pair of axes. A limit of None follows the data."""

    series: Sequence[Series]
    x_label: str = ""
    y_label: str = ""
    title: str = ""
    _: KW_ONLY
    x_limits: tuple[float | None, float | None] = (None, None)
    y_limits: tuple[float | None, float | None] = (None, None)
    least_y_span: float = 0.0  # keeps a small scatter from looking like a trend
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Plot:
    """Panels in reading order, in ``columns`` on a page and in ``print_columns`` in the PDF."""

    panels: Sequence[Panel]
    caption: str = ""
    _: KW_ONLY
    columns: int = 1
    print_columns: int = 1
    height: float = 1.0  # of each panel, relative to the usual
    share_y: bool = False
    own_legends: bool = False  # a legend above each panel, for panels that show different things
