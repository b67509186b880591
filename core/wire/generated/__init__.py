"""Generated from protos/ by scripts/generate_wire.py. Do not edit."""
