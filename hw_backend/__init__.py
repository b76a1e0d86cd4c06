"""ADALM-PLUTO and its relatives, through pyadi-iio. The driver is imported only when a radio is opened."""

from hw_backend.radio import PlutoRadio

__all__ = ["PlutoRadio"]
