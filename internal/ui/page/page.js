// The page asks 'pfshaper ui' for a view every second and draws it. The wording comes with the view.

import { drawDirection } from "./chart.js";
import { drawPeers } from "./peers.js";
import { $, element, fill, prose, put } from "./text.js";

const interval = 1000, patience = 4000; // milliseconds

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

  $("#warnings").hidden = !view.warnings;
  fill($("#warnings ul"), view.warnings ?? [],
    all => all.map(w => element("li", element("strong", ...prose(w.problem)), element("p", ...prose(w.remedy)))));

  drawDirection($("#out"), view.out, "sent");
  drawDirection($("#in"), view.in, "received");

  $("#cards").hidden = !view.level;
  for (const name of ["level", "data", "limit"]) drawCard($(`#${name}`), view[name]);
  $("#hold").hidden = !view.can_hold;
  $("#hold").lastElementChild.ariaDisabled = !view.held;
  $("#cap").hidden = !view.cap;
  if (view.cap) {
    $("#cap").dataset.tone = view.cap.tone;
    $("#cap").ariaValueNow = Math.round(view.cap.percent);
    $("#cap div").style.width = `${view.cap.percent}%`;
  }

  drawPeers(view);
  put($("#visible"), view.visible);
}

async function refresh() {
  try {
    const response = await fetch("view", { signal: AbortSignal.timeout(patience) });
    if (!response.ok) throw new Error(response.statusText);
    draw(await response.json());
  } catch (error) {
    // Old figures would pass for the present, so they go.
    console.debug(error);
    $("#live").hidden = true;
    drawVerdict({
      tone: "unknown",
      title: "This page has lost contact",
      detail: "It cannot tell whether you are covered. Run 'sudo pfshaper ui' again, and open the new address that it prints.",
    });
  }
  setTimeout(refresh, interval);
}

let clearResult;

async function hold(time) {
  const result = $("#hold-result");
  let ok = false, text = "The request did not get through, so nothing has changed.";
  try {
    const response = await fetch("hold", { method: "POST", body: new URLSearchParams({ time }) });
    [ok, text] = [response.ok, await response.text()];
  } catch (error) {
    console.debug(error);
  }
  result.dataset.tone = ok ? "good" : "bad";
  result.textContent = text;
  clearTimeout(clearResult);
  if (ok) clearResult = setTimeout(() => result.textContent = "", 5000);
}

for (const button of $("#hold").children) button.onclick = () => button.ariaDisabled === "true" || hold(button.dataset.time);

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (document.documentElement.dataset.theme ?? (systemIsDark.matches ? "dark" : "light")) === "dark";
const showTheme = () => $("#theme").ariaPressed = isDark();
systemIsDark.onchange = showTheme;
$("#theme").onclick = () => {
  document.documentElement.dataset.theme = isDark() ? "light" : "dark";
  showTheme();
};
showTheme();
refresh();
