// Pairs of landmarks. The second of each is clicked on the warped image, and followed to the moving one.

const movingPoints = await unpacked(given.moving_point);
const pairs = [];
let pending = null;

const pointsOf = {
  fixed: (pair) => transformed(grid.affine, pair.fixed),
  moving: (pair) => movingPointAt(movingPoints, transformed(grid.affine, pair.warped)),
};

function showPairs() {
  state.markers = [...pairs, ...(pending?.fixed ? [pending] : [])].flatMap(({ fixed, warped }, index) => [
    { voxel: fixed, colour: "#ffd600", text: `F${index + 1}` },
    ...(warped ? [{ voxel: warped, colour: "#00c8ff", text: `W${index + 1}` }] : []),
  ]);
  byId("landmarks").replaceChildren(...pairs.map(listItemOf));
  for (const side of ["fixed", "moving"]) byId(`save-${side}`).disabled = !pairs.length;
  const next = pending?.fixed ? "the same point in the warped image" : "a point in the fixed image";
  byId("add-pair").textContent = pending ? `Click ${next}, or here to cancel` : "Add a pair";
  state.onPick = pending && pick;
  redraw();
}

function listItemOf(pair, index) {
  const item = document.createElement("li");
  const remove = Object.assign(document.createElement("button"), { textContent: "Remove" });
  remove.onclick = () => {
    pairs.splice(index, 1);
    showPairs();
  };
  item.append(`Fixed ${coordinates(pointsOf.fixed(pair))}; moving ${coordinates(pointsOf.moving(pair))} `, remove);
  return item;
}

function endPair() {
  byId("mode").value = pending.earlierMode;
  pending = null;
}

function pick(voxel) {
  if (pending.fixed) {
    pairs.push({ fixed: pending.fixed, warped: voxel });
    endPair();
  } else {
    pending.fixed = voxel;
    byId("mode").value = "warped";
  }
  showPairs();
}

byId("add-pair").onclick = () => {
  if (pending) {
    endPair();
  } else {
    pending = { earlierMode: byId("mode").value };
    byId("mode").value = "fixed";
    planes[0].canvas.scrollIntoView({ block: "nearest" });
  }
  showPairs();
};

for (const side of ["fixed", "moving"]) {
  byId(`save-${side}`).onclick = () => {
    const header = ["# Markups fiducial file version = 4.11", "# CoordinateSystem = RAS", "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label"];
    header.push("# Placed in a report of sitreg-monai"); // so they lie where this page shows the scans, which Slicer may not
    const rows = pairs.map((pair, i) => [i + 1, ...pointsOf[side](pair).map((x) => x.toFixed(6)), 0, 0, 0, 1, 1, 1, 0, `P-${i + 1}`]);
    download(`${side}_points.fcsv`, [...header, ...rows, ""].join("\n"));
  };
}

byId("copy-command").onclick = () => {
  getSelection().selectAllChildren(byId("command"));
  document.execCommand("copy"); // a page that was opened from a file may have no access to navigator.clipboard
};
document.body.dataset.ready = "true";
