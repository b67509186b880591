// A circle or a polygon that is being drawn on the map, by clicks or taps, with handles to drag.

const CIRCLE_CORNERS = 72;

class Sketch {
  /** A circle's two handles are its centre and a point on its edge. `onChange` is called after every edit. */
  constructor(map, projection, onChange) {
    Object.assign(this, { map, projection, onChange, isCircle: true, handles: [], pointer: null });
  }

  get isComplete() {
    return this.handles.length >= (this.isCircle ? 2 : 3);
  }

  restart(isCircle) {
    this.isCircle = isCircle;
    for (const handle of this.handles.splice(0)) handle.remove();
  }

  add(lngLat) {
    if (this.isCircle && this.isComplete) this.handles.pop().remove();
    const handle = new maplibregl.Marker({ element: element("div", { className: "handle" }), draggable: true });
    let before;
    handle.on("dragstart", () => (before = this.handles.map((one) => one.placed)));
    handle.on("drag", () => {
      const { lng, lat } = (handle.placed = handle.getLngLat());
      const [centre, edge] = before;
      if (this.isCircle && edge && handle === this.handles[0]) this.move(this.handles[1], [edge.lng + lng - centre.lng, edge.lat + lat - centre.lat]);
      this.onChange();
    });
    this.handles.push(this.move(handle, lngLat).addTo(this.map));
    this.onChange();
  }

  move(handle, lngLat) {
    handle.placed = handle.setLngLat(lngLat).getLngLat();
    return handle;
  }

  undo() {
    this.handles.pop()?.remove();
    this.onChange();
  }

  radiusM() {
    return Math.round(this.handles[0].placed.distanceTo(this.handles[1].placed));
  }

  setRadius(radiusM) {
    const { lng, lat } = this.handles[0].placed;
    const degreeM = new maplibregl.LngLat(0, 0).distanceTo(new maplibregl.LngLat(0, 1));
    this.move(this.handles[1], [lng, lat - (Math.sign(lat || 1) * radiusM) / degreeM]);
  }

  /** Whether two edges of the polygon cross, which mostly means that its corners were chosen out of order. */
  crossesItself() {
    const edges = this.isCircle ? [] : this.corners().map((corner, index, all) => [corner, all[(index + 1) % all.length]]);
    const side = ([from, to], point) => Math.sign((to.x - from.x) * (point.y - from.y) - (to.y - from.y) * (point.x - from.x));
    const parts = (edge, [from, to]) => side(edge, from) * side(edge, to) < 0;
    return edges.some((edge) => edges.some((other) => parts(edge, other) && parts(other, edge)));
  }

  /** The members that the server takes for an area. */
  area() {
    const places = this.handles.map(({ placed }) => ({ lat: placed.lat, lon: placed.wrap().lng }));
    return this.isCircle ? { centre: places[0], radius_m: this.radiusM() } : { outline: places };
  }

  /** The outline in Mercator coordinates. While it is not complete, it follows the mouse. */
  corners() {
    const places = [...this.handles.map(({ placed }) => placed), ...(this.pointer && !this.isComplete ? [this.pointer] : [])];
    const points = places.map(({ lng, lat }) => ({ x: this.projection.x(lng), y: this.projection.y(lat) }));
    if (!this.isCircle || points.length < 2) return points;
    const [{ x, y }, edge] = points;
    const radius = Math.hypot(edge.x - x, edge.y - y);
    return Array.from({ length: CIRCLE_CORNERS }, (_, index) => {
      const angle = (2 * Math.PI * index) / CIRCLE_CORNERS;
      return { x: x + radius * Math.cos(angle), y: y + radius * Math.sin(angle) };
    });
  }
}
