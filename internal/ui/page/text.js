// Helpers that put text on the page. All of it goes in as text nodes, so a name can never become markup.

export const $ = (selector, within = document) => within.querySelector(selector);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export function classed(className, tag, ...children) {
  return Object.assign(element(tag, ...children), { className });
}

// put leaves text that has not changed alone, which keeps a selection and spares a screen reader the repeat.
export function put(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const shown = new WeakMap();

// fill rebuilds a node's children from data, but only when the data has changed.
export function fill(node, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  node.replaceChildren(...build(data));
}

// prose sets the commands in a sentence, which stand in single quotes, as code.
export const prose = text => text.split(/(?<=^|\s)'([^']+)'(?!\w)/).map((part, i) => i % 2 ? element("code", part) : part);

// rate writes bit/s in three digits.
export function rate(bps) {
  const units = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"];
  let value = Number(bps.toPrecision(3)), unit = 0;
  for (; value >= 1000 && unit < units.length - 1; unit++) value /= 1000;
  return `${Number(value.toPrecision(3))} ${units[unit]}`;
}
