"""Block errors and EVM at a fixed modulation and code rate."""

import numpy as np
import pytest
from scipy.stats import binomtest

import testbed
from testbed.dsp.waveforms import Band
from testbed.link import schedule
from testbed.link.figures import packet_figures
from testbed.link.log import PacketLog
from testbed.link.mcs import MCS_TABLE, fixed_mcs
from testbed.report.packet_text import delivered_line
from tests.benches import bench

IDEAL = {"kappa_db": -200, "beta_db": -200}
FIXED = {"modulation": "16-QAM", "code_rate": 0.5}
THRESHOLD_DB = 6.12


def fixed_bench(first_db, second_db, loop=FIXED):
    """Both periods have unit power under the scheme nfd, so each hop's SNR is the planted one."""
    links = {hop: {"real": [[1]], "snr_db": snr_db} for hop, snr_db in (("sr", first_db), ("rd", second_db))}
    return bench(
        (1, 1, 1, 1),
        links=links | {"rr": None, "sd": None},
        simulation=IDEAL,
        dynamic_range=IDEAL,
        loop={"scheme": "nfd", "max_turns": 1} | loop,
    )


def test_a_hop_under_the_threshold_fails_every_frame_and_one_over_it_none(monkeypatch):
    monkeypatch.setattr(schedule, "TRIAL_FRAMES", range(14, 15))  # more than a hop may otherwise lose
    snrs_db = {"sr": THRESHOLD_DB - 0.7, "rd": THRESHOLD_DB + 1}
    summary = testbed.run_loop(fixed_bench(*snrs_db.values()), packets=True).summary
    design = summary["packets"]["design"]
    assert design["failure"] is None and summary["rate_delivered"] == 0
    assert summary["mcs"] == {"modulation": "16-QAM", "code_rate": 515 / 1024, "threshold_db": THRESHOLD_DB}
    for hop, failed in (("sr", 14), ("rd", 0)):
        figures = design["hops"][hop]
        assert (figures["blocks"], figures["failed_blocks"]) == (14, failed)
        assert figures["evm_db"] == pytest.approx(-snrs_db[hop], abs=0.2)
    assert summary["block_error_rate"] == 0.5
    assert summary["evm_db"] == pytest.approx(
        10 * np.log10(np.mean([10 ** (-x / 10) for x in snrs_db.values()])), abs=0.2
    )
    assert "14 of 28 blocks failed" in delivered_line(summary)


def test_send_keeps_the_mcs_and_names_it_when_it_cannot_deliver(tmp_path):
    (file := tmp_path / "file").write_bytes(bytes(range(256)) * 4)
    summary = testbed.send_file(fixed_bench(20, 20), file, tmp_path / "sent")
    assert summary["delivered"] and summary["block_error_rate"] == 0
    assert {each["last_scheme"] for hop in summary["hops"].values() for each in hop["streams"]} == {
        "16-QAM, rate 0.50"
    }
    with pytest.raises(testbed.RadioError, match=r"fixes 16-QAM, rate 0\.50, which needs an SINR of 6\.1 dB"):
        testbed.send_file(fixed_bench(3, 20), file, tmp_path / "lost", stream=False)


@pytest.mark.parametrize(("blocks", "failed"), [(40, 4), (200, 20), (40, 0), (40, 40)])
def test_the_interval_counts_frames(blocks, failed):
    log = PacketLog()
    stream = log.hops["sr"].stream(1, 1)
    stream.frames, stream.blocks, stream.failed_blocks = 40, blocks, failed
    found = packet_figures(log, Band(4096, 0.6), 4e6, None)
    exact = binomtest(40 * failed // blocks, 40).proportion_ci()
    assert found["block_error_rate_interval"] == pytest.approx([exact.low, exact.high])
    assert found["hops"]["rd"]["block_error_rate"] is None


def test_every_rate_within_a_modulations_range_is_offered():
    for bits in {mcs.bits_per_symbol for mcs in MCS_TABLE}:
        rates = [mcs.rate_1024 / 1024 for mcs in MCS_TABLE if mcs.bits_per_symbol == bits]
        for rate in np.linspace(round(min(rates), 2), round(max(rates), 2), 100):
            assert fixed_mcs(f"{2**bits}-QAM", rate).efficiency == pytest.approx(
                bits * rate, abs=0.012 * bits
            )


@pytest.mark.parametrize(
    "loop", [FIXED | {"code_rate": 0.95}, FIXED | {"modulation": "8PSK"}, {"code_rate": 0.5}]
)
def test_an_unknown_mcs_is_refused_with_the_choices(loop):
    with pytest.raises(testbed.InputError, match=r"16-QAM from 0\.22 to 0\.85"):
        testbed.run_loop(fixed_bench(10, 10, loop), packets=True)
