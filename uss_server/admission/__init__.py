"""Admission: one thread decides every change in order, and commits decisions in groups."""
