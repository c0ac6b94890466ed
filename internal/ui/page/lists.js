// The warnings, the last holds and a household's devices.

import { $, classed, element, fill, prose, put } from "./text.js";

function warning(w) {
  const item = element("li", element("strong", ...prose(w.problem)), element("p", ...prose(w.remedy)));
  item.append(element("details", element("summary", "Details for experts"), element("p")));
  return item;
}

// The details' figures change every second. They are filled in apart, so that an open fold stays open.
export function drawWarnings(warnings) {
  const all = warnings ?? [], list = $("#warnings ul");
  $("#warnings").hidden = all.length === 0;
  fill(list, all.map(({ problem, remedy }) => ({ problem, remedy })), plain => plain.map(warning));
  all.forEach((w, i) => {
    $("details", list.children[i]).hidden = !w.detail;
    fill($("details p", list.children[i]), w.detail, prose);
  });
}

export function drawHolds(holds) {
  $("#holds").hidden = !holds;
  put($("#holds .count"), holds?.count ?? "");
  fill($("#holds ul"), holds?.runs ?? [],
    runs => runs.map(run => element("li", ...[run.began, run.holds, run.cause].map(text => element("span", text)))));
}

function part(p) {
  const bar = element("div");
  bar.style.width = `${p.percent}%`;
  const devices = (p.devices ?? []).map(d => element("li", element("bdi", d.name), classed("address", "span", d.address)));
  return element("section",
    element("h3", element("span", p.title), classed("count", "span", p.share)),
    classed("share", "div", bar), element("ul", ...devices), classed("text", "p", p.text));
}

export function drawParts(parts) {
  $("#household").hidden = !parts;
  fill($("#parts"), parts ?? [], all => all.map(part));
}
