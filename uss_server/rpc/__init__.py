"""The handlers of airlane.v1: each checks a message, then asks the writer or reads the database."""
