"""A monitored bench's figures in words and rows, for the page and for the terminal."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from testbed.analysis.forecast import SEARCHED_DB
from testbed.errors import TestbedError
from testbed.monitor.session import Session
from testbed.report.run_text import LINK_NAMES, Rows, Summary, number

_LEVELS = {
    "power meter": "The power meter's readings refer the loss to the ports.",
    "nominal": "The radios' nominal levels refer the loss to the ports.",
    "unknown": "These radios state no levels, so their TX and RX full scales are taken as equal: check that "
    "with a power meter before you rely on it.",
}


def status(session: Session) -> tuple[str, str]:
    """Say what the bench is doing: as "sending", "listening" or "idle", and in a sentence."""
    permit = session.permit
    if session.is_sending:
        return "sending", "Stopping…" if permit.ended or session.paused else "Sending pilots."
    if session.finished:
        return "idle", "The monitor has ended."
    if session.paused:
        return "idle", "Halted by a failure." if session.failure else "Paused. Nothing is sent."
    if waiting := session.to_scan:
        return "listening", f"Scanning {waiting[0] / 1e6:g} MHz. Nothing is sent."
    if not permit.allowed:
        return "listening", "Listening. Nothing is sent."
    if ended := permit.ended:
        return "listening", f"Listening. Sending has stopped: {ended}."
    return "sending", "Listening first, and about to send."


def time_left(seconds: float) -> str:
    """Say when sending stops, in a sentence that follows another. Over a day is not worth saying."""
    return f" Stops in {timedelta(seconds=round(seconds))}." if seconds < 86400 else ""


def failure_text(failure: BaseException | None) -> str:
    """Put an error and its notes into one text. They name the radio."""
    if failure is None:
        return ""
    cause = str(failure) if isinstance(failure, TestbedError) else f"{type(failure).__name__}: {failure}"
    return " ".join([f"{cause.rstrip('.')}.", *getattr(failure, "__notes__", [])])


def isolation_text(isolation_db: float | None, is_lower_bound: bool) -> str:
    """Format an isolation without its unit."""
    return "≥ " * is_lower_bound + number(isolation_db)


def neighbour_text(figures: Summary) -> str:
    """Describe a receiver's neighbour in a few words."""
    if figures["kind"] is None:
        return "none"
    kind = "bursts" if figures["kind"] == "bursty" else figures["kind"]
    return f"{kind}, {'≥ ' * figures['inr_is_lower_bound']}{figures['inr_db']:.0f} dB"


def headroom_text(figures: Summary) -> str:
    """Give a receiver's headroom, or say that it clips."""
    return f"{figures['headroom_db']:.0f} dB" if figures["headroom_db"] else "clips"


def receiver_rows(radios: Mapping[str, Summary]) -> Rows:
    """Tabulate what each receiver picks up."""
    rows = [
        (
            name,
            number(each["noise_floor_dbfs"]),
            headroom_text(each),
            neighbour_text(each),
            f"{each['duty']:.0%}",
        )
        for name, each in radios.items()
    ]
    return Rows(("Receiver", "Noise floor (dBFS)", "Headroom", "Neighbour", "Duty"), rows)


def carrier_rows(carriers: Sequence[Summary]) -> Rows:
    """Tabulate a scan, the best carrier first."""
    rows = [
        (
            f"{row['frequency_hz'] / 1e6:.9g}",
            number(row["snr_loss_db"]),
            neighbour_text(row),
            f"{row['duty']:.0%}",
        )
        for row in carriers
    ]
    return Rows(("Carrier (MHz)", "SNR lost (dB)", "Neighbour", "Duty"), rows)


def link_rows(snr_db: Mapping[str, float | None], assumed: Sequence[str] = ()) -> Rows:
    """Tabulate each link's SNR."""
    rows = [
        (
            name + " (assumed)" * (link in assumed),
            "not found" if snr_db[link] is None else number(snr_db[link]),
        )
        for link, name in LINK_NAMES.items()
        if snr_db[link] is not None or link not in assumed
    ]
    return Rows(("Link", "SNR (dB)"), rows)


def sender_rows(senders: Mapping[str, Summary]) -> Rows:
    """Tabulate the ``attenuation_db`` that each sender's least loss supports."""
    columns = list(senders.values())
    rows = [
        ("Transmit gain (dB)", *(f"{each['tx_gain_db']:g}" for each in columns)),
        (
            "Room before backing off (dB)",
            *(number(each["room_db"], ".0f").replace("inf", "∞") for each in columns),
        ),
        ("Closest receiver", *(each["closest"] for each in columns)),
        ("Least loss (dB)", *(number(each["least_loss_db"]) for each in columns)),
        ("Margin (dB)", *(f"{each['margin_db']:g}" for each in columns)),
        ("Supported attenuation_db", *(str(each["attenuation_db"]) for each in columns)),
    ]
    if any(each["stated_attenuation_db"] is not None for each in columns):
        rows.append(("In the config", *(number(each["stated_attenuation_db"], "g") for each in columns)))
    return Rows(("Sender", *senders), rows)


def levels_note(senders: Mapping[str, Summary]) -> str:
    """Say what the losses rest on."""
    return " ".join(dict.fromkeys(_LEVELS[each["levels"]] for each in senders.values()))


def verdict(figures: Summary) -> str:
    """Say which is predicted to win, and what change of the isolation would turn that."""
    change_db = figures["isolation_change_db"]
    if not figures["full_duplex_wins"]:
        if change_db is None:
            return f"Full duplex does not win, and {SEARCHED_DB:g} dB more isolation would not change that."
        return f"Full duplex does not win. It needs about {max(change_db, 1):.0f} dB more isolation."
    half = figures["rate_half_duplex"]
    lead = f"Full duplex wins by {figures['rate_predicted'] / half - 1:.0%}" if half else "Full duplex wins"
    if not figures["margin_known"]:
        return f"{lead}. The noise hides the coupling, or κ and β, so the isolation to spare is unknown."
    if change_db is None:
        return f"{lead}, and would with {SEARCHED_DB:g} dB less isolation."
    return f"{lead}. It would stop winning with about {max(-change_db, 1):.0f} dB less isolation."


def brief_line(figures: dict[str, Any]) -> str:
    """Put the main figures on one line."""
    parts = []
    if "isolation_db" in figures:
        isolation = isolation_text(figures["isolation_db"], figures["isolation_is_lower_bound"])
        parts.append(f"isolation {isolation} dB (best {number(figures['best_isolation_db'])})")
    if "rate_predicted" in figures:
        parts.append(f"full/half duplex {figures['rate_predicted']:.2f}/{figures['rate_half_duplex']:.2f}")
    parts += [
        f"{name}: floor {each['noise_floor_dbfs']:.1f} dBFS, duty {each['duty']:.0%}"
        for name, each in figures["radios"].items()
    ]
    return f"{figures['seconds']:5.0f} s  {'; '.join(parts)}"
