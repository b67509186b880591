"""A regular package, so that it comes before the `tests` package that w9-pathfinding installs for `make bench`."""
