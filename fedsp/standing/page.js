// What htmx does not do for a party's page: say that it has lost the party, and stop stray clicks.
"use strict";

const SETTLING_MS = 800;
let settledAt = location.search.includes("decided=") ? Date.now() + SETTLING_MS : 0;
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
  if ([...places].some(([id, top]) => now.get(id) !== top)) settledAt = Date.now() + SETTLING_MS;
});

document.addEventListener("click", (event) => {
  const isStray = event.detail > 1 || (event.detail === 1 && Date.now() < settledAt);
  if (isStray && event.target.closest("button")) event.preventDefault();
});
