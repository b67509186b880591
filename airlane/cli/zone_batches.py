"""Sends many zones to a USS in as few calls as its limits allow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from core import limits
from core.errors import InvalidInput
from core.wire.zones import encode_zone
from core.zones import Zone, ZoneOutcome
from operator_client import Client
from operator_client.errors import IdInUse

_FRAMING_BYTES = 8
"""More than a message adds around each zone in it."""


@dataclass(frozen=True, slots=True)
class Answers:
    taken: set[str] = field(default_factory=set)
    """The ids of the zones that the USS took."""
    outcomes: list[ZoneOutcome] = field(default_factory=list)
    """One for each call that was taken."""
    refusals: dict[str, str] = field(default_factory=dict)
    """Why, by the zone's id."""


def send_zones(client: Client, zones: Sequence[Zone], answers: Answers, *, dry_run: bool) -> None:
    """A zone that is refused does not keep the others open. If a call fails, `answers` has those before it."""
    for batch in _batches(zones):
        _send(client, batch, answers, dry_run)


def _batches(zones: Sequence[Zone]) -> Iterator[list[Zone]]:
    batch: list[Zone] = []
    used = _FRAMING_BYTES
    for zone in zones:
        size = encode_zone(zone).ByteSize() + _FRAMING_BYTES
        if batch and (used + size > limits.MAX_MESSAGE_BYTES or len(batch) == limits.MAX_ZONES_IN_CALL):
            yield batch
            batch, used = [], _FRAMING_BYTES
        batch.append(zone)
        used += size
    yield batch


def _send(client: Client, zones: list[Zone], answers: Answers, dry_run: bool) -> None:
    """A call adds all its zones or none, so after a refusal the others are sent again."""
    if not zones:
        return
    try:
        answers.outcomes.append(client.add_zones(zones, dry_run=dry_run))
    except InvalidInput as error:
        current = {zone.id: zone for zone in client.zones()} if isinstance(error, IdInUse) else {}
        if in_use := [zone.id for zone in zones if current.get(zone.id, zone) != zone]:
            cause = "id: another zone has this id; remove the old one, or choose another with --id"
            answers.refusals.update(dict.fromkeys(in_use, cause))
            _send(client, [zone for zone in zones if zone.id not in answers.refusals], answers, dry_run)
        elif len(zones) == 1:
            answers.refusals[zones[0].id] = str(error)
        else:
            for half in (zones[: len(zones) // 2], zones[len(zones) // 2 :]):
                _send(client, half, answers, dry_run)
    else:
        answers.taken.update(zone.id for zone in zones)
