"""A hardware-in-the-loop testbed for full-duplex MIMO relaying."""
