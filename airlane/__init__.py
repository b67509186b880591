"""Command line, demo, simulation and experiments."""
