// The MapLibre map: lanes, closed stretches and zones. It loads no tiles, fonts or sprites, so it works offline.

const NO_CEILING_MARGIN_M = 40;
const CLOSED_PICK_PX = 4;
const FILL_ZOOM = 16;

const paddingAround = ({ left, top, right, bottom }) => ({ left, top, right: innerWidth - right, bottom: innerHeight - bottom });

class Ground {
  /** `onCamera` gets the matrix from Mercator coordinates to clip space each time the map is drawn. */
  constructor(traffic, onCamera) {
    this.traffic = traffic;
    this.shownZones = "";
    const lanes = traffic.city.lanes.map((lane) => this.unwrapped(lane));
    const bounds = new maplibregl.LngLatBounds();
    for (const lane of lanes) for (const point of lane) bounds.extend(point);
    this.map = new maplibregl.Map({
      container: "map",
      style: groundStyle(lanes, this.closedFeatures()),
      bounds,
      fitBoundsOptions: { padding: paddingAround(freeBox()) },
      attributionControl: false,
      doubleClickZoom: false,
      maxPitch: 70,
      maxZoom: 20,
    });
    this.map.addControl(new maplibregl.NavigationControl({ visualizePitch: true }), "bottom-right");
    this.map.addControl(new maplibregl.ScaleControl(), "bottom-left");
    this.ready = this.map.once("load").then(() => {
      const render = (_, options) => onCamera(options.defaultProjectionData.mainMatrix);
      this.map.addLayer({ id: "camera", type: "custom", renderingMode: "3d", render });
    });
    this.map.on("pitchend", () => {
      const isTilted = this.map.getPitch() > 5;
      this.map.setLayoutProperty("zone-volumes", "visibility", isTilted ? "visible" : "none");
      press(byId("tilt"), isTilted);
    });
  }

  unwrapped(points) {
    return points.map(([lon, lat]) => [this.traffic.projection.unwrap(lon), lat]);
  }

  /** Brings points in Mercator coordinates into a box of the screen. It zooms in only if they are to `fill` it. */
  reveal(points, box, fill) {
    const places = points.map(({ x, y }) => new maplibregl.MercatorCoordinate(x, y).toLngLat());
    const isInside = ({ x, y }) => x >= box.left - 1 && x <= box.right + 1 && y >= box.top - 1 && y <= box.bottom + 1;
    if (!places.length || (!fill && places.every((place) => isInside(this.map.project(place))))) return;
    const maxZoom = Math.max(this.map.getZoom(), fill ? FILL_ZOOM : 0);
    const bounds = places.reduce((all, place) => all.extend(place), new maplibregl.LngLatBounds());
    this.map.fitBounds(bounds, { padding: paddingAround(box), maxZoom, bearing: this.map.getBearing(), animate: false });
  }

  /** What the terrain and obstacles close for good. */
  closedFeatures() {
    const { closed, no_landing: spots, layers } = this.traffic.city;
    const feature = (properties, type, coordinates) => ({ type: "Feature", properties, geometry: { type, coordinates } });
    const stretches = closed.map(({ layers: bits, lines }) => {
      const share = bits.toString(2).replaceAll("0", "").length / layers;
      return feature({ kind: share === 1 ? "all" : "some", bits, share }, "MultiLineString", lines.map((line) => this.unwrapped(line)));
    });
    return [...stretches, ...(spots.length ? [feature({ kind: "spot" }, "MultiPoint", this.unwrapped(spots))] : [])];
  }

  /** Shows the zones as they are at this time. The map is touched only when that differs from what it shows. */
  showZones(timeS) {
    const shown = [];
    for (const zone of this.traffic.zones.values()) {
      const state = zoneState(zone, timeS);
      if (state !== "over") shown.push({ id: zone.id, version: zone.added_s, kind: zone.kind, state, of: zone.volumes });
    }
    for (const area of this.traffic.areas.values()) {
      const state = zoneState(area, timeS);
      if (state !== "over") shown.push({ area: area.key, version: area.version, kind: "area", state, of: area.volumes });
    }
    for (const flight of this.traffic.flights.values()) {
      const state = protectionState(flight, timeS);
      if (state !== "over") shown.push({ flight: flight.key, version: flight.version, kind: "protected", state, of: [flight.protected] });
    }
    const signature = JSON.stringify(shown, ["id", "area", "flight", "version", "state"]);
    if (signature === this.shownZones) return;
    this.shownZones = signature;
    const topM = this.traffic.city.highest_m + NO_CEILING_MARGIN_M;
    const features = shown.flatMap(({ of, ...properties }) =>
      of.map((volume) => ({
        type: "Feature",
        properties: { ...properties, lower: Math.min(volume.lower_m, topM), upper: Math.min(volume.upper_m ?? topM, topM) },
        geometry: { type: "Polygon", coordinates: volume.rings.map((ring) => this.unwrapped(ring)) },
      })),
    );
    this.map.getSource("zones").setData({ type: "FeatureCollection", features });
  }

  /** The properties of the zones under a point of the screen, the topmost first. */
  zonesAt(point) {
    return this.map.queryRenderedFeatures(point, { layers: ["zone-areas"] }).map((found) => found.properties);
  }

  /** The properties of the closed stretches and spots at a point of the screen. */
  closedAt({ x, y }) {
    const box = [[x - CLOSED_PICK_PX, y - CLOSED_PICK_PX], [x + CLOSED_PICK_PX, y + CLOSED_PICK_PX]];
    return this.map.queryRenderedFeatures(box, { layers: ["closed-some", "closed-all", "closed-spot"] }).map((found) => found.properties);
  }
}

function groundStyle(lanes, closed) {
  const byZoom = (...stops) => ["interpolate", ["exponential", 1.7], ["zoom"], ...stops];
  const laneWidth = byZoom(11, 0.7, 15, 3, 19, 22);
  // Over hills the top layer is absent almost everywhere, so one closed layer barely tints a lane.
  const byShare = ["interpolate", ["linear"], ["get", "share"], 0.1, "#2b3a50", 0.8, "#8c7632"];
  const closedLayer = (kind, type, paint) => ({ id: `closed-${kind}`, type, source: "closed", filter: ["==", ["get", "kind"], kind], paint });
  const colour = ["match", ["get", "kind"], "hold", "#8fa2ff", "area", "#4fd8a0", "#ff6470"];
  const isActive = ["==", ["get", "state"], "active"];
  const zoneLayer = (id, type, paint, more) => ({ id, type, source: "zones", paint, ...more });
  return {
    version: 8,
    sources: {
      lanes: { type: "geojson", data: { type: "MultiLineString", coordinates: lanes } },
      closed: { type: "geojson", data: { type: "FeatureCollection", features: closed } },
      // With any tolerance, an outline that crosses itself can count as having no area and vanish.
      zones: { type: "geojson", tolerance: 0, data: { type: "FeatureCollection", features: [] } },
    },
    layers: [
      {
        id: "lanes",
        type: "line",
        source: "lanes",
        layout: { "line-cap": "round", "line-join": "round" },
        paint: { "line-color": "#2b3a50", "line-width": laneWidth },
      },
      closedLayer("some", "line", { "line-color": byShare, "line-width": laneWidth }),
      closedLayer("all", "line", { "line-color": "#96404c", "line-width": laneWidth }),
      closedLayer("spot", "circle", { "circle-color": "#c9a0dc", "circle-opacity": 0.8, "circle-radius": byZoom(11, 0.3, 15, 1.1, 19, 5) }),
      zoneLayer("zone-areas", "fill", { "fill-color": colour, "fill-opacity": ["case", isActive, 0.2, 0.04] }),
      zoneLayer("zone-edges", "line", { "line-color": colour, "line-width": 1.5 }, { filter: isActive }),
      zoneLayer("coming-edges", "line", { "line-color": colour, "line-dasharray": [3, 3] }, { filter: ["!", isActive] }),
      zoneLayer(
        "zone-volumes",
        "fill-extrusion",
        {
          "fill-extrusion-color": colour,
          "fill-extrusion-opacity": 0.25,
          "fill-extrusion-base": ["max", 0, ["get", "lower"]],
          "fill-extrusion-height": ["max", 0, ["get", "upper"]],
        },
        { filter: isActive, layout: { visibility: "none" } },
      ),
    ],
  };
}
