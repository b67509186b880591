"""Codecs for group requests."""

from core import limits
from core.requests import Deadline, Group, GroupRequest, Limit
from core.wire.enums import PRIORITIES, STOPS
from core.wire.generated import flights_pb2 as pb
from core.wire.zones import check_size, decode_positions, encode_positions

SMALL_BYTES = 4096
"""A message this small is cheap to decode whatever it holds, so its sizes can be checked afterwards."""


def encode_request(request: GroupRequest, into: pb.GroupRequest | None = None) -> pb.GroupRequest:
    message = pb.GroupRequest() if into is None else into
    message.id, message.case, message.priority = request.id, request.case, PRIORITIES.encode(request.priority)
    if request.time_margin_s:
        message.time_margin_s = request.time_margin_s
    if request.start_s is not None:
        message.start_s = request.start_s
    for group in request.groups:
        added = message.groups.add(stop=STOPS.encode(group.stop), dwell_s=group.dwell_s, label=group.label)
        encode_positions(group.waypoints, added.waypoints)
    for limit in request.limits:
        message.limits.add(from_group=limit.from_group, to_group=limit.to_group, seconds=limit.seconds)
    for deadline in request.deadlines:
        message.deadlines.add(group=deadline.group, seconds=deadline.seconds)
    if request.depots:
        encode_positions(request.depots, message.depots)
    return message


def decode_request(message: pb.GroupRequest, *, check: bool = True) -> GroupRequest:
    """`check=False` is for a request that a USS has already accepted."""
    if check and message.ByteSize() > SMALL_BYTES:
        _check_sizes(message)
    request = GroupRequest(
        message.id,
        tuple([_decode_group(group, index) for index, group in enumerate(message.groups[:])]),
        message.start_s if message.HasField("start_s") else None,
        tuple([Limit(limit.from_group, limit.to_group, limit.seconds) for limit in message.limits[:]]),
        tuple([Deadline(deadline.group, deadline.seconds) for deadline in message.deadlines[:]]),
        PRIORITIES.decode(message.priority, "priority"),
        decode_positions(message.depots) if message.depots else (),
        message.case,
        message.time_margin_s,
    )
    if check:
        request.check()
    return request


def _decode_group(message: pb.Group, index: int) -> Group:
    stop = STOPS.decode(message.stop, f"groups[{index}].stop")
    return Group(decode_positions(message.waypoints), stop, message.dwell_s, message.label)


def _check_sizes(message: pb.GroupRequest) -> None:
    check_size("groups", message.groups, limits.MAX_GROUPS, "groups")
    check_size("groups", sum([len(group.waypoints) for group in message.groups[:]]), limits.MAX_WAYPOINTS, "waypoints")
    check_size("limits", message.limits, limits.MAX_LIMITS, "limits")
    check_size("deadlines", message.deadlines, limits.MAX_LIMITS, "deadlines")
    check_size("depots", message.depots, limits.MAX_WAYPOINTS, "waypoints")
