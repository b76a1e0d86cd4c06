"""Emulated Plutos: iiod servers on loopback, in front of the simulated medium."""

from sim_backend.emulator.bench import emulated_plutos, emulators, looped_emulator
from sim_backend.emulator.faults import Fault
from sim_backend.emulator.server import Emulator

__all__ = ["Emulator", "Fault", "emulated_plutos", "emulators", "looped_emulator"]
