"""Configs, recordings and result folders."""
