// A layer is a volume of small whole numbers that index its `levels`, with matrices between its voxels and RAS.

const transformed = (matrix, [x, y, z]) => matrix.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
const clamped = (value, low, high) => Math.min(Math.max(value, low), high);

async function unpacked(layer) {
  const text = atob(layer.data);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const buffer = await new Response(stream).arrayBuffer();
  return { ...layer, data: layer.bytes_each === 1 ? new Uint8Array(buffer) : new Uint16Array(buffer) };
}

function flatIndex({ shape }, voxel) {
  const [i, j, k] = voxel.map((x, axis) => clamped(Math.round(x), 0, shape[axis] - 1));
  return (i * shape[1] + j) * shape[2] + k;
}

function valueAt(layer, point) {
  return layer.levels[layer.data[flatIndex(layer, transformed(layer.inverse, point))]];
}

// Linear between the nodes, and continued linearly beyond the outer ones.
function movingPointAt(layer, point) {
  const voxel = transformed(layer.inverse, point);
  const low = voxel.map((x, axis) => clamped(Math.floor(x), 0, Math.max(layer.shape[axis] - 2, 0)));
  const result = [...layer.origin];
  for (let corner = 0; corner < 8; corner++) {
    const steps = [corner >> 2, (corner >> 1) & 1, corner & 1];
    const share = steps.reduce((product, step, axis) => product * (1 - step + (2 * step - 1) * (voxel[axis] - low[axis])), 1);
    const index = flatIndex(layer, low.map((x, axis) => x + steps[axis]));
    for (const axis of [0, 1, 2]) result[axis] += share * layer.step * layer.data[3 * index + axis];
  }
  return result;
}

// A layer's values on one slice of `grid`, in rows from the top. The patient's right or front is on the left.
function sliceOf(layer, grid, { normal, across, down }, position) {
  const width = grid.shape[across];
  const height = grid.shape[down];
  const inLayer = (column, row) => {
    const voxel = [];
    voxel[normal] = position;
    voxel[across] = width - 1 - column;
    voxel[down] = height - 1 - row;
    return transformed(layer.inverse, transformed(grid.affine, voxel));
  };
  const origin = inLayer(0, 0);
  const [right, below] = [inLayer(1, 0), inLayer(0, 1)].map((end) => end.map((x, axis) => x - origin[axis]));
  const values = new Float32Array(width * height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      let index = 0;
      for (let axis = 0; axis < 3; axis++) {
        const voxel = Math.round(origin[axis] + column * right[axis] + row * below[axis]);
        index = index * layer.shape[axis] + clamped(voxel, 0, layer.shape[axis] - 1);
      }
      values[row * width + column] = layer.levels[layer.data[index]];
    }
  }
  return values;
}

// Short strokes along the strongest edges of a grey slice, as in Canny's detector: [x, y, along x, along y].
function edgesOf(grey, width, height) {
  const slopeX = new Float32Array(grey.length);
  const slopeY = new Float32Array(grey.length);
  const strength = new Float32Array(grey.length);
  for (let y = 1; y < height - 1; y++) {
    for (let i = y * width + 1; i < (y + 1) * width - 1; i++) {
      const sobel = (step, side) =>
        2 * (grey[i + step] - grey[i - step]) +
        (grey[i + step + side] - grey[i - step + side]) +
        (grey[i + step - side] - grey[i - step - side]);
      slopeX[i] = sobel(1, width);
      slopeY[i] = sobel(width, 1);
      strength[i] = Math.hypot(slopeX[i], slopeY[i]);
    }
  }
  const varying = strength.filter((x) => x > 8).sort();
  const least = Math.max(varying[Math.floor(0.75 * varying.length)] ?? 0, 40);
  const strokes = [];
  strength.forEach((own, i) => {
    if (own < least) return;
    const [x, y] = [slopeX[i] / own, slopeY[i] / own];
    const step = Math.round(x) + Math.round(y) * width;
    const [behind, ahead] = [strength[i - step], strength[i + step]];
    if (own < behind || own <= ahead) return;
    const offset = (0.5 * (ahead - behind)) / (2 * own - ahead - behind);
    strokes.push([(i % width) + 0.5 + offset * Math.round(x), Math.floor(i / width) + 0.5 + offset * Math.round(y), -y, x]);
  });
  return strokes;
}

// The same for the borders between unlike labels.
function bordersOf(labels, width) {
  const strokes = [];
  labels.forEach((own, i) => {
    const [x, y] = [i % width, Math.floor(i / width)];
    if (x && own !== labels[i - 1]) strokes.push([x, y + 0.5, 0, 1]);
    if (y && own !== labels[i - width]) strokes.push([x + 0.5, y, 1, 0]);
  });
  return strokes;
}
