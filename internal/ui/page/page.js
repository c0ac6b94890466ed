// The page asks 'pfshaper ui' for a view every second and draws it. The wording comes with the view.

import { drawButtons, onPress } from "./buttons.js";
import { drawDirection } from "./chart.js";
import { drawHolds, drawParts, drawWarnings } from "./lists.js";
import { drawPeers } from "./peers.js";
import { $, element, fill, prose, put } from "./text.js";

const interval = 1000, busyInterval = 200, patience = 4000; // milliseconds

function drawVerdict({ tone, title, detail }) {
  document.body.dataset.tone = tone;
  document.title = `${title} · pfshaper`;
  put($("#title"), title);
  fill($("#detail"), detail, prose);
}

function drawCard(node, card) {
  node.hidden = !card;
  if (!card) return;
  put($(".big", node), card.title);
  fill($(".text", node), card.text, prose);
  if ($("dl", node)) {
    fill($("dl", node), card.facts ?? [], facts => facts.map(f => element("div", element("dt", f.label), element("dd", f.value))));
  }
}

function draw(view) {
  drawVerdict(view.verdict);
  $("#live").hidden = false;
  put($("#iface"), view.iface);
  $("#iface").hidden = !view.iface;

  drawWarnings(view.warnings);

  const charts = [drawDirection($("#out"), view.out, "sent"), drawDirection($("#in"), view.in, "received")];
  $(".heads").hidden = $("#source").hidden = !charts.includes(true);

  $("#cards").hidden = !view.data;
  for (const name of ["level", "data", "limit"]) drawCard($(`#${name}`), view[name]);
  drawButtons(view.buttons ?? [], view.note);
  $("#cap").hidden = !view.cap;
  if (view.cap) {
    $("#cap").dataset.tone = view.cap.tone;
    $("#cap").ariaValueNow = Math.round(view.cap.percent);
    $("#cap div").style.width = `${view.cap.percent}%`;
  }

  drawHolds(view.holds);
  drawParts(view.parts);
  drawPeers(view.peers);
  put($("#visible"), view.visible);
}

// Old figures would pass for the present, so they go.
function drawLoss() {
  $("#live").hidden = true;
  drawButtons([], null);
  drawVerdict({
    tone: "unknown",
    title: "This page has lost contact",
    detail: "It cannot tell whether you are covered. Run 'sudo pfshaper ui' again, and open the new address that it prints.",
  });
}

let timer, requests = Promise.resolve();

// request draws the view that comes in answer. Requests go one by one, so an old view never replaces a newer one.
function request(path, method) {
  requests = requests.then(async () => {
    let busy = false;
    try {
      const response = await fetch(path, { method, signal: AbortSignal.timeout(patience) });
      if (!response.ok) throw new Error(response.statusText);
      const view = await response.json();
      busy = view.note?.busy;
      draw(view);
    } catch (error) {
      console.debug(error);
      drawLoss();
    }
    clearTimeout(timer);
    timer = setTimeout(request, busy ? busyInterval : interval, "view", "GET");
  });
}

onPress(name => request(`press/${name}`, "POST"));
request("view", "GET");
