"""Captures in; κ and β with intervals out. Nothing here does I/O or knows a radio."""
