"""The model of Papa, Cardei and Cardei in plain Python, for comparison. Its flights are not separated."""
