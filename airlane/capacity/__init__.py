"""How many flights an hour a map takes, where it jams, and where chargers should go."""
