// The one word that the list gives to each flight or refused order.

/** In the order of their urgency. */
const ALERTS = ["contingent", "link lost", "nonconforming", "proximity", "waiting"];
const UNDER_WAY = ["in the air", "at a stop", "scheduled"];
const STATUSES = [...ALERTS, ...UNDER_WAY, "refused", "invalid", "ended", "cancelled"];
/** How long a proximity alert stands after it was last raised. */
const PROXIMITY_S = 30;
const FINAL_STATUSES = new Map([["rejected", "refused"], ["invalid", "invalid"], ["cancelled", "cancelled"]]);
const EVENT_ALERTS = new Map([["contingent", "contingent"], ["link_lost", "link lost"], ["nonconforming", "nonconforming"], ["held", "waiting"]]);
/** They say no more than the state does. */
const ROUTINE_NOTES = new Set(["take-off time", "took off", "landed"]);

const noteText = (note) => (ROUTINE_NOTES.has(note) ? "" : note);
const isOpen = (flight) => !FINAL_STATUSES.has(flight.state) && flight.state !== "ended";

/** What the flight's own fields say is wrong with it, if anything. */
function alertOf(flight) {
  if (flight.state === "contingent") return flight.state;
  if (flight.link_lost) return "link lost";
  if (flight.state === "nonconforming") return flight.state;
  return flight.hold_id || flight.route?.points.length === 0 ? "waiting" : null;
}

/** {status, note} as the USS has it now. `conflict` is the flight's last proximity alert, if any. */
function liveStatus(order, nowS, conflict) {
  const { note, state, route } = order;
  if (!isOpen(order)) return { status: FINAL_STATUSES.get(state) ?? "ended", note };
  const alert = alertOf(order);
  if ((!alert || alert === "waiting") && nowS - conflict?.time_s < PROXIMITY_S) return { status: "proximity", note: conflict.detail };
  if (alert || state === "accepted") return { status: alert ?? "scheduled", note };
  const isBetweenSorties = route && nowS > route.startS && nowS < route.endS && !route.isFlying(nowS);
  return { status: isBetweenSorties ? "at a stop" : "in the air", note };
}

/** {status, note} at a time of a replay: from the flight's history if it has one, or else from its last state. */
function replayStatus(flight, timeS) {
  const { route, history } = flight;
  if (FINAL_STATUSES.has(flight.state)) return { status: FINAL_STATUSES.get(flight.state), note: flight.note };
  let [alert, note] = [isOpen(flight) && !(flight.isStranded && timeS < flight.troubleS) ? alertOf(flight) : null, flight.note];
  if (history.length) {
    const change = history.findLast((event) => event.time_s <= timeS && event.kind !== "conflict");
    const last = history.findLast((event) => event.time_s <= timeS);
    [alert, note] = [EVENT_ALERTS.get(change?.kind), change?.detail ?? ""];
    const isNear = last?.kind === "conflict" && timeS - last.time_s < PROXIMITY_S;
    if (isNear && (!alert || alert === "waiting")) [alert, note] = ["proximity", last.detail];
  }
  if (alert || timeS > flight.lastS) return { status: alert || "ended", note };
  return { status: timeS < route.startS ? "scheduled" : route.isFlying(timeS) ? "in the air" : "at a stop", note };
}
