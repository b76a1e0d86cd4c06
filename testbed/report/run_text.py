"""A run's summary in words and rows, for the terminal and for the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.table import Column, Table

Summary = Mapping[str, Any]

CAUSE_NAMES = {
    "self_interference": "self-interference at the relay",
    "direct_link": "the direct link at the destination",
    "estimation_error": "channel estimation error",
    "distortion": "transmitter noise and receiver distortion",
}
LINK_NAMES = {
    "sr": "source → relay",
    "rr": "relay → itself",
    "rd": "relay → destination",
    "sd": "source → destination",
}
ROUND_HEADS = ("Round", "UTC", "INR dB", "Cancel dB", "Drift dB", "Predicted", "Measured", "Half duplex")
_LIMIT_NAMES = {"kappa_s": "κ source", "kappa_r": "κ relay", "beta_r": "β relay", "beta_d": "β destination"}


@dataclass(frozen=True)
class Rows:
    """A table whose first column names each row."""

    heads: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]

    def for_terminal(self) -> Table:
        """The same as a Rich table."""
        columns = [
            Column(head, justify="right" if index else "left", overflow="fold")
            for index, head in enumerate(self.heads)
        ]
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in self.rows:
            table.add_row(*row)
        return table


def number(value: float | None, form: str = ".1f") -> str:
    """A figure, or a dash where there is none."""
    return "–" if value is None else format(value + 0.0, f"z{form}")


def verdict(summary: Summary) -> str:
    """Does full duplex beat half duplex here, by how much, and what limits it?"""
    measured, half = summary["rate_measured"], summary["rate_half_duplex_measured"]
    rates = f"{measured:.2f} against {half:.2f} bits per channel use"
    gain = summary["gain_over_half_duplex"]
    if summary["scheme"] == "ohd":
        answer = f"Half duplex reaches {measured:.2f} bits per channel use; full duplex was not tried."
    elif summary["full_duplex_wins"]:
        answer = f"Full duplex beats half duplex{'' if gain is None else f' by {gain:.0%}'}: {rates}."
    else:
        answer = f"Full duplex does not beat half duplex here: {rates}."
    if (cause := summary["limited_by"]) == "noise":
        limit = "Receiver noise limits it: no other single cause costs much."
    elif cause == "model_mismatch":
        limit = "The main limit is something that the model was not told, such as a worse κ or β."
    else:
        bits = summary["rate_lost_to"][cause]
        limit = f"The main limit is {CAUSE_NAMES[cause]}: without it the model gives {bits:.2f} bits more."
    assumed = " Only the relay's self-interference was measured; the other links are assumed."
    return f"{answer} {limit}{assumed if summary['partly_assumed'] else ''}"


def bench_line(summary: Summary) -> str:
    """What the figures were measured on."""
    models = dict.fromkeys(radio["model"] for radio in summary["radios"].values())
    return f"Bench: {', '.join(models)}; seed {summary['seed']}"


def rate_rows(summary: Summary) -> Rows:
    """Predicted and measured rates of both designs."""
    measured = "Partly measured" if summary["partly_assumed"] else "Measured"
    keys = {
        f"Design ({summary['scheme']})": ("rate_predicted", "rate_measured", "tau"),
        "Half duplex": ("rate_half_duplex", "rate_half_duplex_measured", "tau_half_duplex"),
    }
    rows = [(name, *(number(summary[key], ".2f") for key in row)) for name, row in keys.items()]
    return Rows(("Bits per channel use", "Predicted", measured, "τ"), rows)


def link_rows(summary: Summary, *, detailed: bool = False) -> Rows:
    """Each link's strength and flatness; if ``detailed``, its estimate and clocks too."""
    heads = ["Link", "Origin", "SNR or INR (dB)", "Off flat (dB)"]
    details = {
        "Terms": ("terms", ".0f"),
        "Effective T": ("training", ".0f"),
        "Carrier offset (Hz)": ("carrier_offset_hz", ",.0f"),
        "Clock drift (ppm)": ("clock_drift_ppm", ".1f"),
    }
    rows = []
    for name, link in summary["links"].items():
        flatness = "flat" if link["terms"] == 1 else number(link["unevenness_db"])
        row = [LINK_NAMES[name], link["origin"], number(link["snr_db"]), flatness]
        rows.append((*row, *(number(link[key], form) for key, form in details.values() if detailed)))
    return Rows((*heads, *(details if detailed else ())), rows)


def range_rows(summary: Summary) -> Rows:
    """The κ and β that the optimiser worked with."""
    rows = [
        (_LIMIT_NAMES[name], limit["origin"], number(limit["given_db"]), number(limit["in_band_db"]))
        for name, limit in summary["dynamic_range"].items()
    ]
    return Rows(("Limit", "From", "Given (dB)", "Used, in the band (dB)"), rows)


def radio_rows(summary: Summary) -> Rows:
    """Which radios were used, and how."""
    rows = [
        (
            name,
            f"{radio['model']}, serial {radio['serial']}, firmware {radio['firmware']}",
            f"{radio['tx_antennas']} / {radio['rx_antennas']}",
            number(radio["tx_gain_db"] if name != "destination" else None, "g"),
            ", ".join(number(gain, "g") for gain in radio["rx_gains_db"]) or "–",
            ", ".join(number(floor) for floor in radio["noise_floor_dbfs"] or ()) or "–",
            number(radio["temperature_c"]),
        )
        for name, radio in summary["radios"].items()
    ]
    heads = ("Radio", "Unit", "Antennas, TX / RX", "TX gain (dB)", "RX gains (dB)")
    return Rows((*heads, "Noise at 0 dB gain (dBFS)", "°C"), rows)


def loss_rows(summary: Summary) -> Rows:
    """What each cause costs."""
    rows = [(CAUSE_NAMES[cause], number(bits, ".2f")) for cause, bits in summary["rate_lost_to"].items()]
    return Rows(("Without", "Rate gained (bits)"), rows)


def cancellation(summary: Summary) -> str:
    """How deep the relay cancels."""
    if (depth := summary["cancellation_db"]) is not None:
        text = f"The relay cancels {depth:.1f} dB of its own data signal."
    elif summary["scheme"] == "tco-2":
        text = "The relay does not cancel its own signal in this scheme."
    else:
        text = "The relay does not hear its own data signal."
    if (total := summary["pilot_kappa_plus_beta_db"]) is not None:
        text += f" Its pilots show κ + β = {total:.1f} dB."
    return text


def round_cells(row: Mapping[str, Any]) -> tuple[str, ...]:
    """One round of a repeated run, under ``ROUND_HEADS``."""
    levels = (number(row[key]) for key in ("inr_db", "cancellation_db", "drift_rr_db"))
    rates = (
        number(row[key], ".2f") for key in ("rate_predicted", "rate_measured", "rate_half_duplex_measured")
    )
    return (str(row["round"]), row["started"][11:19], *levels, *rates)
