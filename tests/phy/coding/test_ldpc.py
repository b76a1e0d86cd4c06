import csv

import numpy as np
import pytest

from testbed import InputError, LdpcCode, qam_demap, qam_map
from testbed.arrays import complex_normal, from_db
from testbed.phy.coding.graph import LIFTING_SETS, code_tables, lifted_graph
from testbed.phy.coding.kernels import kernel, this_thread


def random_bits(*shape):
    return np.random.default_rng(shape).integers(0, 2, shape, np.uint8)


def through_noise(code, messages, snr_db):
    symbols = qam_map(code.encode(messages), code.bits_per_symbol)
    noise = from_db(-snr_db / 2) * complex_normal(np.random.default_rng(1), symbols.shape)
    return qam_demap(symbols + noise, from_db(-snr_db), code.bits_per_symbol)


def test_the_reference_vectors_encode_exactly(reference):
    with np.load(reference / "ldpc/vectors.npz") as vectors:
        sizes = [name.removeprefix("message_") for name in vectors if name.startswith("message_")]
        assert len(sizes) == 28
        for size in sizes:
            code = LdpcCode(*map(int, size.split("_")))
            assert np.array_equal(code.encode(vectors[f"message_{size}"]), vectors[f"codeword_{size}"]), size


@pytest.mark.parametrize("base_graph", [1, 2])
def test_every_shift_is_the_standards(reference, base_graph):
    lines = (reference / f"ldpc/5G_bg{base_graph}.csv").read_text().splitlines()[2:]
    entries = list(csv.reader(lines, delimiter=";"))
    for lifting, index in LIFTING_SETS.items():
        graph = lifted_graph(base_graph, lifting)
        assert graph.starts[:-1].tolist() == [edge for edge, entry in enumerate(entries) if entry[0]]
        assert graph.columns.tolist() == [int(entry[1]) for entry in entries]
        assert graph.shifts.tolist() == [int(entry[2 + index]) % lifting for entry in entries]


@pytest.mark.parametrize("base_graph", [1, 2])
def test_codewords_of_every_lifting_size_satisfy_all_checks(base_graph):
    assert len(LIFTING_SETS) == 51
    for z in LIFTING_SETS:
        graph = lifted_graph(base_graph, z)
        message = random_bits(1, graph.message_columns * z)
        sent = np.empty((1, (graph.message_columns + graph.rows - 2) * z), np.uint8)
        kernel("encode")(code_tables(base_graph, z, graph.rows), this_thread.workspace, message, sent)
        word = np.append(message[0, : 2 * z], sent).reshape(-1, z)
        edges = word[graph.columns[:, None], (np.arange(z) + graph.shifts[:, None]) % z]
        assert not (np.add.reduceat(edges, graph.starts[:-1]) % 2).any(), z


@pytest.mark.parametrize(("base_graph", "columns"), [(1, 22), (2, 10)])
def test_every_lifting_size_corrects_errors(base_graph, columns):
    used = set()
    for k in {count * z for z in LIFTING_SETS for count in (6, 8, 9, columns)}:
        code = LdpcCode(k, 2 * k + 40, bits_per_symbol=2, base_graph=base_graph)
        if code.lifting not in used:
            used.add(code.lifting)
            messages = random_bits(4, k)
            found = code.decode(through_noise(code, messages, 5.5))  # 3 % of the bits are wrong
            assert found.converged.all() and np.array_equal(found.bits, messages), code
    assert used == set(LIFTING_SETS)


@pytest.mark.parametrize(
    ("bits", "rate", "snr_db"),
    [(2, 602, 2.1), (4, 616, 7.7), (6, 772, 15.3), (8, 754, 19.8), (8, 948, 24.8), (10, 948, 30.5)],
)
def test_the_threshold_is_within_half_a_db_of_belief_propagation(bits, rate, snr_db):
    code = LdpcCode(8448, bits * round(8448 * 1024 / rate / bits), bits_per_symbol=bits)
    messages = random_bits(20, 8448)
    below, above = (
        (code.decode(through_noise(code, messages, snr_db + step)).bits != messages).any(axis=1).mean()
        for step in (-0.5, 0.5)
    )
    assert below > 0.1 > above


@pytest.mark.parametrize(("bits", "n", "snr_db"), [(8, 10176, 22.5), (4, 17300, 6.4)])
@pytest.mark.parametrize(("confidence", "most_lost"), [(1, 0), (1.6, 0.02)])
def test_beliefs_that_saturate_leave_no_high_error_floor(bits, n, snr_db, confidence, most_lost):
    """About 0.6 dB above the threshold, also with a noise variance that is given 2 dB too low."""
    code, messages = LdpcCode(8448, n, bits_per_symbol=bits), random_bits(150, 8448)
    found = code.decode(confidence * through_noise(code, messages, snr_db), iterations=40, threads=1)
    assert np.mean(~found.converged) <= most_lost and (found.bits == messages)[found.converged].all()


def test_the_interleaver_spreads_the_bits_as_the_standard_says():
    message = random_bits(500)
    e, f = LdpcCode(500, 900).encode(message), LdpcCode(500, 900, bits_per_symbol=6).encode(message)
    assert all(f[i + j * 6] == e[i * 150 + j] for i in range(6) for j in range(150))


def test_repetition_wraps_around_without_fillers_and_its_copies_add_up():
    code, message = LdpcCode(100, 4000), random_bits(100)
    sent, period = code.encode(message), 50 * 18 - (180 - 100)
    assert code.lifting == 18 and np.array_equal(sent[period:], sent[:-period])
    llrs = 3.0 - 6.0 * sent
    llrs[:period] *= -1
    llrs[-period:] *= -0.5
    assert np.array_equal(code.decode(llrs).bits, message)


def test_threads_and_neighbours_do_not_change_a_block():
    code = LdpcCode(5000, 10000, bits_per_symbol=2)
    llrs = through_noise(code, random_bits(3, 7, 5000), 0.7)
    together = code.decode(llrs, threads=3)
    assert 0 < together.converged.mean() < 1
    for index in np.ndindex(3, 7):
        for one, many in zip(code.decode(llrs[index], threads=1), together, strict=True):
            assert np.array_equal(one, many[index])


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_silence_does_not_converge(value):
    assert not LdpcCode(200, 400).decode(np.full(400, value)).converged


@pytest.mark.parametrize("k", [1, 3, 40, 8448])
def test_infinite_llrs_and_erasures_decode(k):
    code, message = LdpcCode(k, 3 * k + 100), random_bits(k)
    llrs = np.where(code.encode(message), -np.inf, np.inf)
    llrs[::7] = np.nan
    llrs[50] *= -1
    found = code.decode(llrs, iterations=200)
    assert found.converged and np.array_equal(found.bits, message)


def test_an_empty_batch_stays_empty():
    code = LdpcCode(100, 200)
    assert code.decode(code.encode(np.zeros((0, 100))).astype(float)).bits.shape == (0, 100)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LdpcCode(8449, 20000), "k = 8449"),
        (lambda: LdpcCode(100.5, 200), "whole number"),
        (lambda: LdpcCode(100, 100), "more than k"),
        (lambda: LdpcCode(100, 202, bits_per_symbol=4), "whole symbols"),
        (lambda: LdpcCode(4000, 8000, base_graph=2), "base graph 2"),
        (lambda: LdpcCode(100, 200, base_graph=3), "base_graph"),
        (lambda: LdpcCode(100, 200).encode(np.ones(99)), "shape"),
        (lambda: LdpcCode(100, 200).encode(np.full(100, 2)), "0 or 1"),
        (lambda: LdpcCode(100, 200).decode(np.ones(200, complex)), "real"),
        (lambda: LdpcCode(100, 200).decode(np.ones(200, np.uint8)), "real"),
        (lambda: LdpcCode(100, 200).decode(np.ones(200), iterations=0), "iterations"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_decoder_releases_the_interpreter_lock_so_that_threads_run_at_once():
    assert kernel("decode").targetoptions["nogil"]


def test_well_above_the_threshold_no_block_is_lost_to_a_belief_of_zero():
    code = LdpcCode(1000, 1440, bits_per_symbol=8)
    messages = random_bits(6000, code.k)
    found = code.decode(through_noise(code, messages, 21.5), iterations=40)
    assert found.converged.all() and np.array_equal(found.bits, messages)
