// Small helpers. Text reaches the page only as text nodes, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function table(rows) {
  const row = (cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  return element("table", {}, ...rows.map(row));
}

function swatch(colour) {
  const key = element("i", { className: "key" });
  key.style.background = colour;
  return key;
}

const press = (button, pressed) => button.setAttribute("aria-pressed", pressed);
const count = (number) => number.toLocaleString("en");

function showProblem(text) {
  byId("problem").hidden = !text;
  setText(byId("problem"), text);
}

/** A browser may refuse storage, as some do for a file. */
function remembered(key) {
  try {
    return localStorage.getItem(key);
  } catch {
    return null;
  }
}

function remember(key, value) {
  try {
    localStorage.setItem(key, value);
  } catch {
    // The choice then lasts until the page is closed.
  }
}
