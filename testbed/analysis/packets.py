"""Decoding captures of packets, on the bench or from a record, and the figures of what was relayed."""

from dataclasses import dataclass, replace
from typing import Any

from testbed.analysis.bench_model import BenchModel, model_bench
from testbed.analysis.interference import Neighbour, neighbour_warnings
from testbed.analysis.receptions import make_receiver, own_frame, with_user_canceller
from testbed.analysis.soundings import Soundings, referred
from testbed.analysis.stream_figures import stream_figures
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.arrays import Complex
from testbed.blas import one_blas_thread
from testbed.errors import SpoiledCaptureError
from testbed.link import Mcs, Transfer, decode_frame
from testbed.link.figures import packet_figures
from testbed.link.log import HOPS, PacketLog, SentFile
from testbed.link.state import RxFrame
from testbed.phy.receiver.equaliser import Equaliser
from testbed.records.run import BUILT_IN, CHOSEN, HALF_DUPLEX, RunRecord, StepCaptures
from testbed.records.stream import StreamRecord

_ERROR_KEYS = ("blocks", "failed_blocks", "block_error_rate", "block_error_rate_interval", "evm_db")
_NAMES = {CHOSEN: "the design", HALF_DUPLEX: "half duplex", BUILT_IN: "the built-in design and canceller"}


@dataclass(frozen=True, eq=False)
class Constellation:
    """One stream's equalised symbols ``(data cells,)`` in one frame."""

    hop: str
    period: int
    stream: int
    scheme: str
    symbols: Complex
    uncancelled: Complex | None  # through the same equaliser, if the relay's own signal is left in


@dataclass(frozen=True, eq=False)
class PacketResult:
    """A relayed file or a stream. The ``record`` holds the last sounding, and the captures kept after it."""

    summary: dict[str, Any]
    record: RunRecord
    stream: StreamRecord | None  # None: the frames were repeated
    constellations: list[Constellation]


def receive_packets(
    model: BenchModel,
    own: UserAlgorithms,
    step: StepCaptures,
    hop: str,
    cfo: float,
    transfer: Transfer | None = None,
) -> RxFrame:
    """Cancel, receive and decode one hop's capture. Its CFO is looked for around ``cfo``."""
    node = HOPS[hop][1]
    receiver, sent = make_receiver(model, node, step.layouts, cfo), own_frame(step, node)
    try:
        received = receiver.receive(referred(step.received[node]), sent)
    except SpoiledCaptureError as error:
        if (
            sent
        ):  # if the relay's transmitter has died, there is nothing to cancel, and this hop is not to blame
            plain = receive_packets(model, own, replace(step, sent={}), hop, cfo, transfer)
            if plain.streams and not any(stream.found.block_error_rate for stream in plain.streams):
                return plain
        return RxFrame(spoiled=str(error))
    reception = (with_user_canceller(own, receiver, sent, received) if own.canceller else received).reception
    return RxFrame(reception, decode_frame(reception, hop, transfer)) if reception else RxFrame()


def decode_again(
    record: RunRecord, model: BenchModel, own: UserAlgorithms, log: PacketLog
) -> tuple[list[dict[str, Any]], list[Constellation]]:
    """Decode the kept captures, into a row for each and the constellations of each period."""
    rows, constellations = [], []
    for name, frame in sorted(log.kept.items()):
        for hop, kept in frame.hops.items():
            rx_frame = receive_packets(model, own, record.steps[name], hop, kept.cfo)
            pieces = [piece for stream in rx_frame.streams for piece in stream.found.pieces]
            rows.append(
                {
                    "take": name,
                    "frame": frame.number,
                    "hop": hop,
                    "blocks": sum(len(stream.found.blocks) for stream in rx_frame.streams),
                    "passed_blocks": rx_frame.passed_blocks,
                    "passed_on_the_bench": kept.passed_blocks,
                    "payload_bytes": sum(len(piece.data) for piece in pieces),
                }
            )
            if not name.endswith("-lost"):
                constellations += _constellations(rx_frame, hop, frame.period)
    return rows, constellations


def with_packets(
    summary: dict[str, Any], record: RunRecord, model: BenchModel, own: UserAlgorithms
) -> tuple[dict[str, Any], list[Constellation]]:
    """Add the packets' figures to a run's summary, and give the constellations of its design."""
    packets, shown = {}, []
    if not record.packets:
        unused = ["loop.modulation and loop.code_rate apply only to packets: add --packets."]
        return (summary | {"notes": summary["notes"] + unused} if record.setup.mcs else summary), []
    half = {
        "rate_predicted": summary["rate_half_duplex"],
        "rate_measured": summary["rate_half_duplex_measured"],
    }
    rates = {CHOSEN: summary, HALF_DUPLEX: half, BUILT_IN: summary["built_in"] or summary}
    warnings = list(summary["warnings"])
    for label, log in record.packets.items():
        rows, constellations = decode_again(record, model, own if label == CHOSEN else UserAlgorithms(), log)
        figures = packet_figures(
            log,
            record.band,
            record.setup.sample_rate_hz,
            rates[label]["rate_predicted"],
            rates[label]["rate_measured"],
        )
        packets[label.replace("-", "_")] = figures | {"decoded_again": rows}
        shown += constellations if label == CHOSEN else []
        if log.failure:
            warnings.append(f"Packets failed with {_NAMES[label]}: {log.failure}.")
    return summary | {
        "rate_delivered": packets["design"]["rate_delivered"],
        "rate_half_duplex_delivered": packets["half_duplex"]["rate_delivered"],
        "bandwidth_hz": packets["design"]["bandwidth_hz"],
        **{key: packets["design"][key] for key in _ERROR_KEYS},
        "mcs": _mcs_figures(record.setup.mcs),
        "packets": packets,
        "warnings": warnings,
    }, shown


@one_blas_thread()
def review_packets(
    record: RunRecord,
    own: UserAlgorithms,
    predicted: float | None,
    stream: StreamRecord | None = None,
    model: BenchModel | None = None,
    *,
    decode: bool = True,
) -> PacketResult:
    """Work out the figures of what was relayed. Without a ``model``, the sounding is analysed again."""
    log, setup = record.packets[CHOSEN], record.setup
    notes, warnings = list(setup.notes), setup.warnings + (stream.log.warnings if stream else [])
    rows: list[dict[str, Any]] = []
    constellations: list[Constellation] = []
    if log.soundings and decode:
        model = model or model_bench(Soundings.of(record))
        rows, constellations = decode_again(record, model, own, log)
        notes, warnings = (
            notes + model.notes,
            warnings + model.warnings + neighbour_warnings(model.soundings.neighbours),
        )
    if setup.canceller_name and not own.canceller:
        notes.append(
            f"The captures were decoded with the built-in canceller, not with {setup.canceller_name}."
        )
    if stream and not stream.half_duplex and _took_turns(log):
        notes.append(
            "These are half-duplex figures: the design let the source and the relay take turns throughout. "
            "The optimiser chooses that when it expects no more from full duplex; testbed run shows why."
        )
    elapsed_s = stream.log.elapsed_s if stream else None
    summary = {
        "rate_predicted": predicted,
        **packet_figures(log, record.band, setup.sample_rate_hz, predicted, elapsed_s=elapsed_s),
        "streamed": stream is not None,
        **(stream_figures(stream) if stream else {}),
        "mcs": _mcs_figures(setup.mcs),
        "decoded_again": rows,
        "design": setup.design_name or setup.scheme,
        "interference": {
            node: Neighbour.of(found, setup.occupancy).figures() for node, found in record.listening.items()
        },
        "seed": setup.seed,
        "notes": notes,
        "warnings": warnings,
    }
    return PacketResult(summary, record, stream, constellations)


def with_file(result: PacketResult, file: SentFile) -> PacketResult:
    """Put a relayed file's own keys before the figures."""
    keys = {
        "delivered": file.delivered,
        "received": None,
        "name": file.name,
        "bytes": result.summary["delivered_bytes"],
        "size": file.size,
        "sha256": file.sha256,
    }
    return replace(result, summary=keys | result.summary)


def _took_turns(log: PacketLog) -> bool:
    """Say whether both hops were on the air, but never in the same period."""
    first, second = ({each.period for each in log.hops[hop].streams} for hop in HOPS)
    return bool(first and second) and first.isdisjoint(second)


def _mcs_figures(mcs: Mcs | None) -> dict[str, Any] | None:
    if mcs is None:
        return None
    return {
        "modulation": f"{2**mcs.bits_per_symbol}-QAM",
        "code_rate": mcs.rate_1024 / 1024,
        "threshold_db": mcs.threshold_db,
    }


def _constellations(rx_frame: RxFrame, hop: str, period: int) -> list[Constellation]:
    reception, before = rx_frame.reception, None
    if reception and reception.own_signal is not None:
        own = reception.demodulator.cells(reception.own_signal, reception.phase)
        before = Equaliser(replace(reception, cells=reception.cells + own))
    return [
        Constellation(
            hop,
            period,
            number + 1,
            str(header.mcs or "no payload") if (header := stream.found.header) else "header lost",
            stream.symbols,
            before.stream(number)[0] if before else None,
        )
        for number, stream in enumerate(rx_frame.streams)
    ]
