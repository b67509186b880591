"""Flies one booked flight on a MAVLink autopilot. It needs pymavlink, from the extra `pilot`."""
