"""Airspace, reservations, search, validation and file formats."""
