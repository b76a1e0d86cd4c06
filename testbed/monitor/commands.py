"""What a page can ask for. Nothing else is understood."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from testbed.errors import InputError

MOST_CARRIERS = 64
LONGEST_LABEL = 80


class _Command(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True, frozen=True)


class Press(_Command):
    """A button that needs no values."""

    do: Literal["stop", "start", "pause", "resume", "reset", "save"]


class Mark(_Command):
    """Put a label on the chart."""

    do: Literal["mark"]
    label: str = Field(max_length=LONGEST_LABEL)


class Tune(_Command):
    """Change the carrier, or some radios' gains. A receive gain of None follows the signal."""

    do: Literal["tune"]
    frequency_hz: float | None = None
    tx_gain_db: dict[str, float] = {}
    rx_gain_db: dict[str, float | None] = {}


class Scan(_Command):
    """Listen on each of these carriers, and rank them."""

    do: Literal["scan"]
    frequencies_hz: list[float] = Field(min_length=1, max_length=MOST_CARRIERS)


Command = Press | Mark | Tune | Scan
_COMMAND: TypeAdapter[Command] = TypeAdapter(Annotated[Command, Field(discriminator="do")])


def parse_command(text: str | bytes) -> Command:
    """Read a page's message."""
    try:
        return _COMMAND.validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{'.'.join(map(str, first['loc'][1:])) or 'the command'}: {first['msg']}"
        ) from error
