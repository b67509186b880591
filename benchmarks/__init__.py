"""Measurements of admission, speed and memory. `make bench` runs them all."""
