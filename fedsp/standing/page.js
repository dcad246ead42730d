// What htmx does not do for a party's page: say that it has lost the party, and stop stray clicks.
"use strict";

const SETTLING_MS = 800;
const loadedAt = location.search.includes("decided=") ? Date.now() : 0;
const movedAt = new Map(); // by a button's id
let places = new Map();

function showLost(which) {
  for (const notice of document.querySelectorAll(".lost")) notice.hidden = notice.id !== which;
  document.getElementById("live").inert = Boolean(which);
  document.getElementById("link").hidden = Boolean(which);
}

function buttonPlaces() {
  const buttons = [...document.querySelectorAll("button")];
  return new Map(buttons.map((each) => [each.id, each.getBoundingClientRect().top]));
}

document.addEventListener("htmx:afterRequest", (event) => {
  const status = event.detail.xhr.status;
  showLost(status === 403 ? "restarted" : status >= 200 && status < 300 ? "" : "stopped");
});

document.addEventListener("htmx:beforeSwap", () => {
  places = buttonPlaces();
});

// A click that was meant for one request must not land on another that has taken its place.
document.addEventListener("htmx:afterSwap", () => {
  const now = buttonPlaces();
  const hasMoved = [...places].some(([id, top]) => now.get(id) !== top);
  for (const [id, top] of now) {
    if (hasMoved && places.get(id) !== top) movedAt.set(id, Date.now());
  }
});

document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (!button) return;
  const isEarly = event.detail === 1 && Date.now() < (movedAt.get(button.id) ?? loadedAt) + SETTLING_MS;
  if (isEarly || event.detail > 1) event.preventDefault();
  if (isEarly) document.getElementById("moved").hidden = false;
});
