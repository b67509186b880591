"""What happens to flights after approval. All of it is in memory: the caller gives the time and stores the events."""
