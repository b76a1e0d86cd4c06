"""Waveforms, synchronisation, channel estimation and cancellers: arrays in, arrays out."""
