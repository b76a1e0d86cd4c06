"""The compiled part of the default solver. docs/solver.md explains the method."""
