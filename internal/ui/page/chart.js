// One direction's pair of charts: the real traffic and the wire, on one scale so that they can be compared.

import { $, put, rate } from "./text.js";

const height = 100;

// ceiling returns a round rate a little above the peak.
function ceiling(peak) {
  const least = Math.max(peak * 1.04, 1000);
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8, 10].find(step => step * power >= least);
}

// paths draws a step for each sample. A null is a second that was not measured, and is drawn as a gap and not as zero.
function paths(samples, top) {
  let line = "", area = "", gap = "";
  samples.forEach((bps, x) => {
    if (bps === null) {
      gap += `M${x} 0h1V${height}h-1z`;
      return;
    }
    const y = (height * (1 - bps / top)).toFixed(1);
    line += x === 0 || samples[x - 1] === null ? `M${x} ${y}h1` : `V${y}h1`;
    area += `M${x} ${y}h1V${height}h-1z`;
  });
  return { line, area, gap, grid: [0, height / 2, height].map(y => `M0 ${y}H${samples.length}`).join("") };
}

function figure(row, kind) {
  if (!$(`figure.${kind}`, row)) {
    row.append($("#chart").content.firstElementChild.cloneNode(true));
    row.lastElementChild.className = kind;
  }
  return $(`figure.${kind}`, row);
}

// drawDirection returns whether there are charts, and not only words in their place.
export function drawDirection(row, direction, name) {
  row.dataset.tone = direction.tone;
  put($(".badge", row), direction.badge);
  const empty = direction.wire.every(bps => bps === null);
  put($(".empty", row), direction.empty);
  $(".empty", row).hidden = !empty;
  const top = ceiling(Math.max(...direction.real, ...direction.wire));
  for (const [kind, label] of [["real", `Really ${name}`], ["wire", `Seen to be ${name}`]]) {
    const chart = figure(row, kind), samples = direction[kind];
    const known = samples.filter(bps => bps !== null), now = samples.at(-1);
    $("svg", chart).setAttribute("viewBox", `0 0 ${samples.length} ${height}`);
    $("svg", chart).setAttribute("aria-label", known.length ? `${label}: from ${rate(Math.min(...known))} to ${rate(Math.max(...known))}` : label);
    for (const [part, d] of Object.entries(paths(samples, top))) $(`.${part}`, chart).setAttribute("d", d);
    put($("strong", chart), now === null ? "–" : rate(now));
    put($(".top", chart), rate(top));
    chart.hidden = empty;
  }
  return !empty;
}
