// The table of a gateway's peers. It holds one page of rows at a time, however many peers there are.

import { $, element, fill, put } from "./text.js";

const pageSize = 15;
const collator = new Intl.Collator("en", { numeric: true });

// The columns, in the order of each peer's cells. A cell has its text and, unless it sorts by that, a number.
const columns = [
  { title: "Name" }, { title: "State" }, { title: "Sending", number: true }, { title: "Receiving", number: true },
  { title: "Limited by" }, { title: "This month", number: true },
  { title: "Round trip", number: true }, { title: "Loss", number: true },
];
const stateColumn = 1;

let peers = [], page = 0, sortBy = stateColumn, descending = false;

function compare(a, b) {
  const x = a.cells[sortBy], y = b.cells[sortBy];
  const order = columns[sortBy].number || sortBy === stateColumn ? x.value - y.value : collator.compare(x.text, y.text);
  return (descending ? -order : order) || collator.compare(a.cells[0].text, b.cells[0].text);
}

function row(peer) {
  const cells = peer.cells.map((cell, i) => {
    const td = element("td", cell.text || "–");
    if (cell.note) td.append(element("small", cell.note));
    td.classList.toggle("number", Boolean(columns[i].number));
    return td;
  });
  const badge = element("span", peer.cells[stateColumn].text);
  badge.className = "badge";
  badge.dataset.tone = peer.tone;
  cells[stateColumn].replaceChildren(badge);
  return element("tr", ...cells);
}

function draw() {
  const sought = $("#filter").value.trim().toLowerCase();
  const matches = peer => peer.cells.some((cell, i) => !columns[i].number && cell.text.toLowerCase().includes(sought));
  const found = peers.filter(matches).sort(compare);
  const lastPage = Math.max(0, Math.ceil(found.length / pageSize) - 1);
  page = Math.max(0, Math.min(page, lastPage));
  const first = page * pageSize, shown = found.slice(first, first + pageSize);
  fill($("#peers tbody"), shown, rows => rows.map(row));
  put($("#range"), found.length ? `${first + 1} to ${first + shown.length} of ${found.length}` : "Nobody matches");
  $("#previous").parentNode.hidden = peers.length <= pageSize;
  // A button that is really disabled would lose the keyboard's focus.
  $("#previous").ariaDisabled = page === 0;
  $("#next").ariaDisabled = page === lastPage;
  columns.forEach((_, i) => $("#peers thead tr").children[i].ariaSort = i !== sortBy ? null : descending ? "descending" : "ascending");
}

columns.forEach((column, i) => {
  const button = element("button", column.title), th = element("th", button);
  th.scope = "col";
  th.classList.toggle("number", Boolean(column.number));
  button.onclick = () => {
    descending = sortBy === i ? !descending : Boolean(column.number);
    sortBy = i;
    page = 0;
    draw();
  };
  $("#peers thead tr").append(th);
});
$("#filter").oninput = () => { page = 0; draw(); };
$("#previous").onclick = () => { page--; draw(); };
$("#next").onclick = () => { page++; draw(); };

export function drawPeers(list) {
  peers = list?.rows ?? [];
  $("#peers").hidden = !list;
  put($("#peers .title"), list?.title ?? "");
  put($("#census"), list?.census ?? "");
  draw();
}
