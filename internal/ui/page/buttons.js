// The buttons that the view offers, and its note on the last press.

import { $, classed, fill, prose, put } from "./text.js";

const places = ["verdict", "level"];
const dialog = $("#ask");
const nodes = new Map(); // by name; a button that stays keeps the keyboard's focus

let send, asking;

export function onPress(f) {
  send = f;
}

function pressed(node, button) {
  if (node.ariaDisabled === "true") return;
  if (!button.ask) {
    send(button.name);
    return;
  }
  asking = button.name;
  $("#ask-text").textContent = button.ask;
  dialog.showModal();
}

$("#ask-no").onclick = () => dialog.close();
$("#ask-yes").onclick = () => {
  dialog.close();
  send(asking);
};

function nodeOf(button) {
  if (!nodes.has(button.name)) nodes.set(button.name, classed(button.primary ? "primary" : "", "button"));
  const node = nodes.get(button.name);
  put(node, button.label);
  node.dataset.name = button.name;
  node.onclick = () => pressed(node, button);
  return node;
}

// arrange gives a row its buttons, and does not move those that it has already.
function arrange(row, wanted) {
  for (const node of [...row.children]) {
    if (!wanted.includes(node)) node.remove();
  }
  wanted.forEach((node, i) => row.children[i] === node || row.insertBefore(node, row.children[i] ?? null));
}

export function drawButtons(buttons, note) {
  // A note whose card has gone moves up, so that it is still seen.
  const notePlace = note && $(`#${note.place}`).hidden ? "verdict" : note?.place;
  for (const place of places) {
    arrange($(`#${place} .buttons`), buttons.filter(b => b.place === place).map(nodeOf));
    const line = $(`#${place} .note`), own = place === notePlace ? note : null;
    line.dataset.tone = own?.tone ?? "unknown";
    line.classList.toggle("busy", Boolean(own?.busy));
    fill(line, own?.text ?? "", text => text ? prose(text) : []);
  }
  for (const [name, node] of nodes) node.ariaDisabled = Boolean(note?.busy && note.button === name);
  if (!buttons.some(b => b.name === asking)) dialog.close();
}
