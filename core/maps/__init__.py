"""Builds maps from streets and drawn lanes, and stores them. Only `mapfile` is needed to use a map."""
