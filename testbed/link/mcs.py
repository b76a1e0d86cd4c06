"""The modulation and coding schemes (MCS) that a stream can use.

``python benchmarks/ldpc_thresholds.py table`` measures the thresholds, to about 0.03 dB. A header names a row
by its index, so adding or removing one needs a new version of the header. A threshold may change freely.
"""

from dataclasses import dataclass

from testbed.errors import InputError

ITERATIONS = 40  # the decoder stops early, so only blocks near their threshold pay for this
SPLITS = (0, 1, 2, 4, 8)
MODULATIONS = {"QPSK": 2, "4-QAM": 2, "16-QAM": 4, "64-QAM": 6, "256-QAM": 8, "1024-QAM": 10}
_RATE_TOLERANCE = 0.012  # half the table's widest step


@dataclass(frozen=True)
class Mcs:
    """A QAM order and a code rate × 1024, and an SNR at which up to 10 % of the longest blocks fail.

    With a ``split`` of 0, each block is interleaved over the whole frame, which suits a quiet room. With any
    other, the blocks follow one another in time, so that a burst costs only those that it hits, and they
    are that many times shorter than the longest.
    """

    bits_per_symbol: int
    rate_1024: int
    threshold_db: float
    split: int = 0

    @property
    def efficiency(self) -> float:
        """Message bits per resource element."""
        return self.bits_per_symbol * self.rate_1024 / 1024

    @property
    def longest_block_bits(self) -> int:
        """The largest message in one block. Rates below 1/3 need base graph 2, which is shorter."""
        return 8448 if 3 * self.rate_1024 >= 1024 else 3824

    def __str__(self) -> str:
        return f"{2**self.bits_per_symbol}-QAM, rate {self.rate_1024 / 1024:.2f}"


# fmt: off
_ROWS = (
    (2, 99, -7.26), (2, 104, -7.08), (2, 109, -6.84), (2, 115, -6.59), (2, 120, -6.39), (2, 127, -6.13),
    (2, 133, -5.93), (2, 140, -5.69), (2, 147, -5.44), (2, 154, -5.23), (2, 162, -4.97), (2, 170, -4.81),
    (2, 178, -4.66), (2, 187, -4.45), (2, 197, -4.28), (2, 207, -4.08), (2, 217, -3.86), (2, 228, -3.58),
    (2, 239, -3.33), (2, 252, -3.05), (2, 264, -2.81), (2, 277, -2.61), (2, 291, -2.36), (2, 306, -2.12),
    (2, 321, -1.90), (2, 338, -1.65), (2, 355, -1.41), (2, 372, -1.13), (2, 391, -0.86), (2, 411, -0.54),
    (2, 432, -0.27), (2, 453, 0.02), (4, 230, 1.20), (2, 476, 0.32), (4, 245, 1.55), (2, 500, 0.57),
    (2, 520, 0.81), (4, 260, 1.86), (2, 540, 1.09), (4, 275, 2.12), (2, 560, 1.31), (2, 580, 1.56),
    (4, 290, 2.42), (2, 600, 1.80), (4, 305, 2.68), (2, 620, 2.10), (2, 640, 2.34), (4, 320, 2.96),
    (2, 660, 2.56), (4, 335, 3.23), (2, 680, 2.81), (2, 700, 3.07), (4, 350, 3.47), (2, 720, 3.33),
    (4, 365, 3.75), (2, 740, 3.53), (2, 760, 3.77), (4, 380, 4.00), (2, 780, 4.03), (4, 395, 4.24),
    (2, 800, 4.29), (2, 820, 4.55), (4, 410, 4.49), (4, 425, 4.74), (4, 440, 5.00), (4, 455, 5.17),
    (4, 470, 5.37), (4, 485, 5.59), (4, 500, 5.87), (4, 515, 6.12), (4, 530, 6.31), (4, 545, 6.49),
    (6, 364, 7.58), (4, 560, 6.70), (6, 376, 7.80), (4, 575, 6.90), (6, 388, 8.05), (4, 590, 7.12),
    (6, 400, 8.28), (4, 605, 7.34), (6, 412, 8.55), (4, 620, 7.60), (4, 635, 7.84), (6, 424, 8.77),
    (4, 650, 8.07), (6, 436, 9.02), (4, 665, 8.27), (6, 448, 9.26), (4, 680, 8.51), (6, 460, 9.46),
    (4, 695, 8.75), (6, 472, 9.70), (4, 710, 8.99), (4, 725, 9.24), (6, 484, 9.94), (4, 740, 9.42),
    (6, 496, 10.13), (4, 755, 9.65), (6, 508, 10.30), (4, 770, 9.90), (6, 520, 10.52), (4, 785, 10.11),
    (6, 532, 10.74), (4, 800, 10.37), (4, 815, 10.61), (6, 544, 10.91), (4, 830, 10.85), (6, 556, 11.14),
    (4, 845, 11.11), (6, 568, 11.36), (4, 860, 11.35), (6, 580, 11.54), (4, 875, 11.62), (6, 592, 11.79),
    (6, 604, 11.99), (6, 616, 12.20), (6, 628, 12.42), (6, 640, 12.62), (6, 652, 12.87), (8, 490, 14.01),
    (6, 664, 13.07), (8, 500, 14.22), (6, 676, 13.27), (8, 510, 14.45), (6, 688, 13.50), (8, 520, 14.66),
    (6, 700, 13.74), (8, 530, 14.86), (6, 712, 13.98), (8, 540, 15.11), (6, 724, 14.23), (8, 550, 15.30),
    (6, 736, 14.41), (8, 560, 15.53), (6, 748, 14.58), (6, 760, 14.84), (8, 570, 15.70), (6, 772, 15.09),
    (8, 580, 15.92), (6, 784, 15.32), (8, 590, 16.12), (6, 796, 15.55), (8, 600, 16.35), (6, 808, 15.79),
    (8, 610, 16.51), (6, 820, 16.00), (8, 620, 16.76), (6, 832, 16.29), (8, 630, 16.95), (6, 844, 16.52),
    (8, 640, 17.17), (6, 856, 16.76), (8, 650, 17.40), (6, 868, 17.01), (6, 880, 17.27), (8, 660, 17.59),
    (6, 892, 17.56), (8, 670, 17.81), (6, 904, 17.83), (8, 680, 17.99), (8, 690, 18.21), (8, 700, 18.45),
    (8, 710, 18.67), (8, 720, 18.91), (10, 580, 20.12), (8, 730, 19.14), (10, 588, 20.35), (8, 740, 19.30),
    (10, 596, 20.56), (8, 750, 19.52), (10, 604, 20.75), (8, 760, 19.77), (10, 612, 20.94), (8, 770, 19.97),
    (10, 620, 21.15), (8, 780, 20.24), (10, 628, 21.31), (8, 790, 20.45), (10, 636, 21.52), (8, 800, 20.68),
    (10, 644, 21.75), (8, 810, 20.93), (10, 652, 21.94), (8, 820, 21.17), (10, 660, 22.13), (8, 830, 21.41),
    (10, 668, 22.33), (8, 840, 21.67), (10, 676, 22.51), (8, 850, 21.89), (10, 684, 22.67), (8, 860, 22.14),
    (10, 692, 22.90), (8, 870, 22.40), (10, 700, 23.07), (8, 880, 22.59), (10, 708, 23.31), (8, 890, 22.89),
    (10, 716, 23.53), (8, 900, 23.17), (10, 724, 23.75), (8, 910, 23.47), (10, 732, 23.90), (8, 920, 23.75),
    (10, 740, 24.13), (8, 930, 24.10), (10, 748, 24.30), (8, 940, 24.44), (10, 756, 24.51), (10, 764, 24.74),
    (10, 772, 24.93), (10, 780, 25.15), (10, 788, 25.34), (10, 796, 25.58), (10, 804, 25.77),
    (10, 812, 26.04), (10, 820, 26.27), (10, 828, 26.46), (10, 836, 26.67), (10, 844, 26.88),
    (10, 852, 27.12), (10, 860, 27.33), (10, 868, 27.54), (10, 876, 27.78), (10, 884, 28.05),
    (10, 892, 28.29), (10, 900, 28.55), (10, 908, 28.85), (10, 916, 29.13), (10, 924, 29.40),
    (10, 932, 29.70), (10, 940, 30.00), (10, 948, 30.30),
)
# fmt: on
MCS_TABLE = tuple(Mcs(*row) for row in _ROWS)


def fixed_mcs(modulation: str | None, code_rate: float | None) -> Mcs | None:
    """Look up the MCS that a config fixes, at the nearest code rate. None if it gives neither key.

    >>> print(fixed_mcs("16-QAM", 0.75))
    16-QAM, rate 0.75
    """
    if modulation is None and code_rate is None:
        return None
    rows = {
        name: [mcs for mcs in MCS_TABLE if mcs.bits_per_symbol == bits] for name, bits in MODULATIONS.items()
    }
    if modulation is None or code_rate is None:
        fault = "give loop.modulation and loop.code_rate together"
    else:
        errors = {mcs: abs(mcs.rate_1024 / 1024 - code_rate) for mcs in rows.get(modulation, [])}
        if errors and min(errors.values()) <= _RATE_TOLERANCE:
            return min(errors, key=errors.__getitem__)
        fault = f"there is no loop.modulation = {modulation!r:.40} with loop.code_rate = {code_rate:g}"
    offered = (
        f"{name} from {each[0].rate_1024 / 1024:.2f} to {each[-1].rate_1024 / 1024:.2f}"
        for name, each in rows.items()
    )
    raise InputError(f"{fault}. The choices are {', '.join(offered)}")
