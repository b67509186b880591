"""The lanes of a city and the moves an aircraft can make on them."""
