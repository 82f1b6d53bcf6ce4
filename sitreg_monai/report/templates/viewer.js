// Linked planes through the fixed image. Positions are in its voxels, unless they are called points.

const given = JSON.parse(byId("viewer-data").textContent);
const layers = {};
for (const [name, layer] of Object.entries(given.layers)) layers[name] = await unpacked(layer);
const grid = layers.fixed;
const spacing = [0, 1, 2].map((axis) => Math.hypot(...grid.affine.map((row) => row[axis])));
const widest = Math.max(...given.planes.flatMap(([normal]) => shownAxes(normal).map((x) => spacing[x] * grid.shape[x])));
const middle = grid.shape.map((size) => (size - 1) / 2);
const state = { cursor: middle, centre: middle, showsWarped: false, markers: [], onPick: null };

function shownAxes(normal) {
  return [0, 1, 2].filter((axis) => axis !== normal);
}

const planes = [...document.querySelectorAll(".planes figure")].map((figure, index) => {
  const normal = given.planes[index][0];
  const [across, down] = shownAxes(normal);
  return { normal, across, down, figure, canvas: figure.querySelector("canvas"), slider: figure.querySelector("input") };
});

const short = (value) => String(Number(value.toPrecision(3)));
const coordinates = (point) => point.map((x) => x.toFixed(spacing[0] < 0.3 ? 3 : 1)).join(", ");
const zoom = () => 2 ** Number(byId("zoom").value);
const pixelsPerVoxel = (plane, axis) => (zoom() * plane.canvas.width * spacing[axis]) / widest;
const toCanvas = (plane, voxel) =>
  [plane.across, plane.down].map((x) => plane.canvas.width / 2 - (voxel[x] - state.centre[x]) * pixelsPerVoxel(plane, x));
const windowOf = (name) => ["low", "high"].map((end) => layers[name].levels[byId(`${name}-${end}`).value]);

function greyOf(name, slice) {
  const [low, high] = windowOf(name);
  return slice(name).map((value) => 255 * clamped((value - low) / (high - low || 1e-9), 0, 1));
}

// A colour and its opacity.
const COLOURS = {
  error(value) {
    const share = Math.min(value / layers.error.top, 1);
    return [255 - 31 * share, 224 - 193 * share ** 2, 77 - 46 * share, 0.65 * share ** 1.5];
  },
  jacobian(value) {
    if (value <= 0) return [0, 220, 0, 1];
    const share = clamped(Math.log(value) / Math.log(layers.jacobian.top), -1, 1);
    return [...(share < 0 ? [33, 102, 172] : [178, 24, 43]), 0.8 * Math.abs(share)];
  },
};

function pictureOf(plane, greys, slice) {
  const [mode, overlay] = [byId("mode").value, byId("overlay").value];
  const picture = new ImageData(grid.shape[plane.across], grid.shape[plane.down]);
  const coloured = overlay && slice(overlay);
  const isBlank = (i) => greys.fixed[i] < 3 && greys.warped[i] < 3;
  const tile = (index, axis) => Math.floor((index * spacing[axis] * 10 * zoom()) / widest);
  for (let i = 0; i < greys.fixed.length; i++) {
    const isOdd = (tile(i % picture.width, plane.across) + tile(Math.floor(i / picture.width), plane.down)) % 2;
    const grey = (mode === "checkerboard" ? isOdd : isWarpedBelow()) ? greys.warped[i] : greys.fixed[i];
    const colour = coloured && !isBlank(i) ? COLOURS[overlay](coloured[i]) : [0, 0, 0, 0];
    for (let channel = 0; channel < 3; channel++) picture.data[4 * i + channel] = grey + colour[3] * (colour[channel] - grey);
    picture.data[4 * i + 3] = 255;
  }
  const canvas = new OffscreenCanvas(picture.width, picture.height);
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

function isWarpedBelow() {
  return state.mode === "flicker" ? state.showsWarped : ["warped", "reverse-edges"].includes(state.mode);
}

function draw(plane) {
  const position = Math.round(state.cursor[plane.normal]);
  const slice = (name) => sliceOf(layers[name], grid, plane, position);
  const greys = { fixed: greyOf("fixed", slice), warped: greyOf("warped", slice) };
  const picture = pictureOf(plane, greys, slice);
  const [left, top] = toCanvas(plane, grid.shape.map((size) => size - 0.5));
  const [width, height] = [plane.across, plane.down].map((axis) => pixelsPerVoxel(plane, axis));
  const pen = plane.canvas.getContext("2d");
  pen.clearRect(0, 0, plane.canvas.width, plane.canvas.height);
  pen.drawImage(picture, left, top, picture.width * width, picture.height * height);

  function stroke(strokes, colour) {
    pen.beginPath();
    for (const [x, y, alongX, alongY] of strokes) {
      pen.moveTo(left + (x - 0.55 * alongX) * width, top + (y - 0.55 * alongY) * height);
      pen.lineTo(left + (x + 0.55 * alongX) * width, top + (y + 0.55 * alongY) * height);
    }
    pen.strokeStyle = colour;
    pen.lineWidth = 1.5;
    pen.stroke();
  }

  const edged = { edges: greys.warped, "reverse-edges": greys.fixed }[state.mode];
  if (edged) stroke(edgesOf(edged, picture.width, picture.height), "#ff7a1a");
  for (const [name, colour] of [["fixed_label", "#ffd600"], ["warped_label", "#00c8ff"]]) {
    if (layers[name] && byId("outlines").checked) stroke(bordersOf(slice(name), picture.width), colour);
  }
  drawMarks(plane, pen, position);
  plane.figure.querySelector("b").textContent = state.mode === "checkerboard" ? "" : isWarpedBelow() ? "warped" : "fixed";
  if (plane.slider) plane.slider.value = position;
}

function drawMarks(plane, pen, position) {
  const [x, y] = toCanvas(plane, state.cursor);
  const end = plane.canvas.width;
  pen.strokeStyle = "#4dff88aa";
  pen.lineWidth = 1;
  pen.stroke(new Path2D(`M0 ${y}H${x - 10}M${x + 10} ${y}H${end}M${x} 0V${y - 10}M${x} ${y + 10}V${end}`));
  pen.font = "bold 20px sans-serif";
  for (const { voxel, colour, text } of state.markers) {
    if (Math.abs(voxel[plane.normal] - position) > 1) continue;
    const [markerX, markerY] = toCanvas(plane, voxel);
    pen.fillStyle = colour;
    pen.fillRect(markerX - 4, markerY - 4, 8, 8);
    pen.fillText(text, markerX + 7, markerY - 7);
  }
}

function describe() {
  const point = transformed(grid.affine, state.cursor);
  const names = { fixed: "fixed", warped: "warped", fixed_label: "fixed label", warped_label: "warped label" };
  const values = Object.keys(names).filter((name) => layers[name]).map((name) => {
    const value = valueAt(layers[name], point);
    return `${names[name]} ${name.endsWith("label") ? value : short(value)}`;
  });
  if (layers.error) values.push(`expected error ${short(valueAt(layers.error, point))} mm`);
  values.push(`volume ×${short(valueAt(layers.jacobian, point))}`);
  byId("readout").textContent = [`RAS ${coordinates(point)} mm`, ...values].join(" · ");
  for (const name of ["fixed", "warped"]) byId(`${name}-window`).textContent = windowOf(name).map(short).join(" to ");

  const overlay = byId("overlay").value;
  const top = layers[overlay]?.top;
  const scale = Object.assign(document.createElement("span"), { className: `scale ${overlay}` });
  const legends = {
    error: () => ["0 ", scale, ` ${short(top)} mm or more`],
    jacobian: () => [`×${short(1 / top)} `, scale, ` ×${short(top)}: moving over fixed, without the affine part`],
  };
  byId("legend").replaceChildren(...(legends[overlay]?.() ?? []));
}

function redraw() {
  state.mode = byId("mode").value;
  planes.forEach(draw);
  describe();
}

function moveTo(voxel, recentre) {
  state.cursor = voxel.map((x, axis) => clamped(x, 0, grid.shape[axis] - 1));
  if (recentre) state.centre = zoom() > 1 ? state.cursor : middle;
  redraw();
}

function follow(plane, event) {
  const box = plane.canvas.getBoundingClientRect();
  const shares = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  const voxel = state.cursor.map(Math.round);
  [plane.across, plane.down].forEach((axis, i) => {
    voxel[axis] = state.centre[axis] - ((shares[i] - 0.5) * plane.canvas.width) / pixelsPerVoxel(plane, axis);
  });
  moveTo(voxel, false);
}

for (const plane of planes) {
  const toSlice = (position) => moveTo(state.cursor.with(plane.normal, position), false);
  plane.canvas.onpointerdown = (event) => follow(plane, event);
  plane.canvas.onpointermove = (event) => event.buttons === 1 && follow(plane, event);
  plane.canvas.onclick = () => state.onPick?.(state.cursor);
  if (!plane.slider) continue;
  plane.slider.max = grid.shape[plane.normal] - 1;
  plane.slider.oninput = () => toSlice(Number(plane.slider.value));
  plane.canvas.onwheel = (event) => {
    event.preventDefault();
    toSlice(Math.round(state.cursor[plane.normal]) - Math.sign(event.deltaY));
  };
}

for (const name of ["fixed", "warped"]) {
  ["low", "high"].forEach((end, i) => {
    const { levels, window: ends } = layers[name];
    const slider = byId(`${name}-${end}`);
    slider.max = levels.length - 1;
    slider.value = levels.findIndex((level) => level >= ends[i]);
    slider.oninput = redraw;
  });
}
for (const id of ["mode", "overlay", "outlines"]) byId(id)?.addEventListener("change", redraw);
byId("zoom").oninput = () => moveTo(state.cursor, true);
for (const button of document.querySelectorAll("[data-centre]")) {
  button.onclick = () => {
    moveTo(transformed(grid.inverse, button.dataset.centre.split(" ").map(Number)), true);
    planes[0].canvas.scrollIntoView({ block: "nearest" });
  };
}
setInterval(() => {
  state.showsWarped = !state.showsWarped;
  if (state.mode === "flicker") redraw();
}, 600);
moveTo(transformed(grid.inverse, given.start), true);
