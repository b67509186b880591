"""The map in a browser: served live, or written to a file as a replay."""
