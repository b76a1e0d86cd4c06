import numpy as np
import pytest
import xarray as xr
from scipy import stats

from testbed.report.drawing import plot_files
from testbed.report.sweep_plots import sweep_plot


def dataset(trials=5, **axes):
    shape = (*map(len, axes.values()), trials)
    rate = np.random.default_rng(0).uniform(1, 9, shape)
    coords = {"scheme": "ohd"} | axes
    return xr.Dataset({"rate": ((*axes, "trial"), rate)}, coords, {"channels": "rayleigh", "failed": 0})


def test_a_curve_is_the_mean_in_its_interval_in_the_order_of_its_axis():
    data = dataset(inr_r_db=[20.0, 0.0, 10.0], scheme=["tco-2-ic", "ohd"])
    (panel,) = sweep_plot(data, "rate").panels
    curve, rates = panel.series[1], data.rate.values[[1, 2, 0], 1]
    assert curve.label == "OHD: optimised half duplex"
    np.testing.assert_allclose([curve.x, curve.y], [[0, 10, 20], rates.mean(axis=1)])
    np.testing.assert_allclose(
        [curve.low[1], curve.high[1]], stats.ttest_1samp(rates[1], 0).confidence_interval()
    )


@pytest.mark.parametrize(
    ("data", "panels", "partial"),
    [
        (dataset(trials=1), 1, False),
        (dataset(scheme=["ohd", "nfd"], training=[5.0]), 1, False),
        (dataset(snr_r_db=range(20), inr_r_db=range(15), tx_antennas=[1, 2]), 2, True),
    ],
)
def test_any_grid_can_be_drawn_and_a_partial_plot_says_so(data, panels, partial, pngs):
    plot = sweep_plot(data, "rate")
    assert len(plot.panels) == panels and plot_files(plot)["png"].startswith(b"\x89PNG")
    assert ("Only part of the grid" in plot.caption) is partial
