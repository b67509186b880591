"""The studies behind the paper's Figures 4 to 9, run for its model and for the layered one."""
