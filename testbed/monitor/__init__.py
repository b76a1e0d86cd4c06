"""The live page: of a bench that is monitored, and of a stream."""
