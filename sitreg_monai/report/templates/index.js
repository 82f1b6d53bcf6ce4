// Sorting, filtering, and marks that the browser remembers for this page.

const body = document.querySelector("#pairs tbody");
const rows = [...body.rows];
const markOf = (row) => row.querySelector("select");
const keyOf = (row) => `sitreg ${location.pathname} ${row.dataset.id} ${row.dataset.digest}`;

function remembered(action) {
  try {
    return action(localStorage);
  } catch {
    return null; // the browser allows this page no storage
  }
}

function filter() {
  const text = byId("search").value.toLowerCase();
  const wanted = byId("only").value;
  for (const row of rows) {
    const isWanted = ["", row.dataset.verdict, markOf(row).value || "unmarked"].includes(wanted);
    row.hidden = !isWanted || !row.dataset.id.toLowerCase().includes(text);
  }
  const count = (mark) => rows.filter((row) => markOf(row).value === mark).length;
  const shown = rows.filter((row) => !row.hidden).length;
  byId("tally").textContent = `${shown} shown; ${count("accept")} accepted, ${count("reject")} rejected`;
}

// Rows without a value come last in either direction.
function sort(header) {
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentElement.cells) other.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  const isNumber = header.classList.contains("number");
  const values = new Map(rows.map((row) => [row, row.cells[header.cellIndex]?.dataset.value ?? ""]));
  const collator = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) => (!a || !b ? !a - !b : sign * (isNumber ? a - b : collator.compare(a, b)));
  body.replaceChildren(...rows.toSorted((a, b) => compare(values.get(a), values.get(b))));
}

// A spreadsheet would run a cell that starts like a formula.
const cellOf = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;

for (const row of rows) markOf(row).value = remembered((storage) => storage.getItem(keyOf(row))) ?? "";
body.onchange = ({ target }) => {
  remembered((storage) => storage.setItem(keyOf(target.closest("tr")), target.value));
  filter();
};
for (const button of document.querySelectorAll("th button")) button.onclick = () => sort(button.parentElement);
byId("search").oninput = byId("only").onchange = filter;
byId("save").onclick = () => {
  const lines = rows.map((row) => [row.dataset.id, row.dataset.verdict, markOf(row).value].map(cellOf));
  download("review.csv", ["id,verdict,mark", ...lines, ""].join("\n"));
};
filter();
