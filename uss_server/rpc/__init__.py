"""The handlers of airlane.v1: each checks a message, then has the writer decide or reads the database."""
