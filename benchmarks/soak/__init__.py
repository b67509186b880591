"""A closed loop of a USS and simulated aircraft with faults, judged on where the aircraft really are."""
