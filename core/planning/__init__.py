"""Reservations, search and validation in the layered model."""
