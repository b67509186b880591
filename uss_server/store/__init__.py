"""The database of operators, plans, flights, zones and the hash-chained history, and this process's copy of it."""
