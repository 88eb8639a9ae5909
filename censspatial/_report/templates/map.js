// Text from the data is only ever set as textContent.
const data = JSON.parse(document.getElementById("data").textContent);
const [left, right, bottom, top_] = data.extent;
const WIDTH = 1000;
const HEIGHT = WIDTH * data.shape;
const COLOURS = { above: "#d62718", measured: "#222222", below: "#ffffff" };

const toMap = ([x, y]) => [(HEIGHT * (y - bottom)) / (top_ - bottom), (WIDTH * (x - left)) / (right - left)];

function line(parent, text, tag = "div") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

function control(position, id, className) {
  const element = L.DomUtil.create("div", className);
  element.id = id;
  Object.assign(L.control({ position }), { onAdd: () => element }).addTo(map);
  return element;
}

const bounds = [[0, 0], [HEIGHT, WIDTH]];
const map = L.map("map", {
  crs: L.CRS.Simple,
  minZoom: -4,
  maxZoom: 10,
  zoomSnap: 0.1,
  scrollWheelZoom: false,
  preferCanvas: true,
  attributionControl: false,
}).fitBounds(bounds);

// The frame may get its size only after this has run.
new ResizeObserver(() => map.invalidateSize().fitBounds(bounds, { animate: false })).observe(map.getContainer());

const overlays = data.layers.map((layer) => L.imageOverlay(layer.image, bounds, { pane: "tilePane" }));
L.polyline(data.outline.map((ring) => ring.map(toMap)), { color: "#333", weight: 1, interactive: false }).addTo(map);

const radius = data.places.length > 1000 ? 2.5 : 4.5;
const sites = L.layerGroup(
  data.places.map((place) =>
    L.circleMarker(toMap(place.at), {
      radius,
      weight: 0.8,
      color: place.kind === "below" ? "#222222" : "#ffffff",
      fillColor: COLOURS[place.kind],
      fillOpacity: 1,
    }).bindPopup(() => {
      const content = document.createElement("div");
      line(content, place.name, "b");
      place.lines.forEach((text) => line(content, text));
      return content;
    }),
  ),
).addTo(map);

L.control.layers({ Prediction: overlays[0], Exceedance: overlays[1] }, { Sites: sites }, { collapsed: false }).addTo(map);
const legend = control("bottomright", "legend", "box");
const scale = control("bottomleft", "scale", "");
const readout = control("bottomleft", "readout", "box");
readout.textContent = "Point at the map";

overlays.forEach((overlay, k) =>
  overlay.on("add", () => {
    legend.replaceChildren();
    line(legend, data.layers[k].label, "b");
    for (const [colour, text] of data.layers[k].legend) {
      const swatch = document.createElement("i");
      swatch.style.background = colour;
      line(legend, text).prepend(swatch);
    }
  }),
);
overlays[0].addTo(map);

function drawScale() {
  const perPixel = (data.length[0] * (right - left)) / WIDTH / 2 ** map.getZoom();
  const power = 10 ** Math.floor(Math.log10(150 * perPixel));
  const length = power * ([5, 2].find((step) => step * power <= 150 * perPixel) ?? 1);
  scale.style.width = `${length / perPixel}px`;
  scale.textContent = `${+length.toPrecision(1)} ${data.length[1]}`;
}
map.on("zoomend", drawScale);
drawScale();

map.on("mousemove", ({ latlng }) => {
  const [across, up] = [latlng.lng / WIDTH, latlng.lat / HEIGHT];
  const place = [left + across * (right - left), bottom + up * (top_ - bottom)];
  readout.replaceChildren();
  place.forEach((value, k) => line(readout, `${data.names[k]}: ${+value.toPrecision(7)}`));
  if (across < 0 || across >= 1 || up < 0 || up >= 1) return;
  const cell = Math.floor(up * data.cells[1]) * data.cells[0] + Math.floor(across * data.cells[0]);
  for (const layer of data.layers) {
    if (layer.values[cell] !== null) line(readout, `${layer.label}: ${layer.values[cell]}`);
  }
});
