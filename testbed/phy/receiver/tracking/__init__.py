"""The receiver's second state: following the channels, the clocks and the canceller from frame to frame."""
