// Building the page. Strings become text nodes and never markup, because peers choose some of them.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Set an element's text only if it differs, so that a selection or a screen reader is left alone. */
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Likewise for a list, whose buttons must outlast a click. */
export function list(id, items) {
  const old = byId(id).children;
  if (old.length !== items.length || items.some((item, i) => !item.isEqualNode(old[i]))) byId(id).replaceChildren(...items);
}

export const cssValue = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

const ABSENT = "–";

export const count = (value) =>
  value == null ? ABSENT : value.toLocaleString("en", { maximumFractionDigits: 1 });

export const decimal = (value, digits = 2) => (value == null ? ABSENT : value.toFixed(digits));

export const percent = (share) => (share == null ? ABSENT : `${(100 * share).toFixed(1)}%`);
