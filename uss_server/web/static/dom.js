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
const clockText = (timeS) => new Date(timeS * 1000).toISOString().slice(11, 19);
const dateText = (timeS) => `${new Date(timeS * 1000).toISOString().slice(0, 10)} ${clockText(timeS)} UTC`;

function durationText(seconds) {
  const whole = Math.round(seconds);
  return whole < 120 ? `${whole} s` : `${Math.floor(whole / 60)} min ${whole % 60} s`;
}

function showProblem(text) {
  byId("problem").hidden = !text;
  setText(byId("problem"), text);
}
