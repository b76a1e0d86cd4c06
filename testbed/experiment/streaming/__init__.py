"""Relaying in real time, on radios that stream. docs/streaming.md describes it."""
