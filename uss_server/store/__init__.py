"""The database: operators, plans, flights, zones and the hash-chained audit history."""
