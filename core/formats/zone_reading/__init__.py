"""The parts of `core.formats.zones`. Each kind of file is restated as GeoJSON features, and those become zones."""
