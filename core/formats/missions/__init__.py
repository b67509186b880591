"""Missions that a stock autopilot flies close to a booked trajectory.

`heights` counts a sortie's heights from home, `route` picks the waypoints and `fitting` their speeds and holds. `legs`
models how an autopilot of `autopilots` flies from one waypoint to the next, `prediction` flies a whole mission on that
model, and `margins` holds the result against the trajectory.
"""
