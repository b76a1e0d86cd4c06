"""What drives radios or trials: the loop, the calibration schedule, sweeps."""
