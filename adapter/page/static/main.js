// Shows the view that the URL names, and the lines for prometheus.yml while there is no data.

import { base, storage } from "./api.js";
import { byId, copyOnClick } from "./dom.js";
import { focusQuery, getQuery } from "./editor.js";
import { showExplore } from "./explore.js";
import { redrawGraph } from "./graph.js";
import { changes, current, link, visit } from "./state.js";
import { showStatus } from "./status.js";
import { watchTheme } from "./theme.js";

/** Aborted when the state changes, which also cancels a query that is still running. */
let showing = new AbortController();

function show() {
  showing.abort();
  showing = new AbortController();
  const state = current();
  const view = state.view === "status" ? "status" : "explore";
  for (const name of ["explore", "status"]) {
    byId(name).hidden = name !== view;
    byId(`to-${name}`).setAttribute("href", link({ view: name }));
    byId(`to-${name}`).setAttribute("aria-current", name === view ? "page" : "false");
  }
  document.title = [view === "status" ? "Status" : state.query, "redband"].filter(Boolean).join(" · ");
  void (view === "status" ? showStatus(showing.signal) : showExplore(state, showing.signal));
}

async function awaitData() {
  const setup = byId("setup");
  const stats = await storage().catch(() => null);
  if (stats?.series === 0) setup.hidden = false;
  if (!stats?.series) {
    setTimeout(awaitData, setup.hidden ? 10_000 : 1000);
  } else if (!setup.hidden) {
    setup.hidden = true;
    // Showing the state anew would wipe a query that is being typed.
    if (getQuery() === current().query) show();
  }
}

const config = `remote_write:
  - url: ${base}api/v1/write
    send_exemplars: true
    send_native_histograms: true
    queue_config:
      capacity: 10000
      max_samples_per_send: 2000
remote_read:
  - url: ${base}api/v1/read
`;
byId("config").textContent = config;
byId("base-url").textContent = base.href.slice(0, -1);
copyOnClick(byId("copy-config"), () => config);

// Every link leads to another state of this page.
document.addEventListener("click", (event) => {
  const anchor = event.target instanceof Element ? event.target.closest("a") : null;
  if (!anchor || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  visit(anchor.href);
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || document.activeElement?.matches("input, textarea")) return;
  event.preventDefault();
  if (byId("explore").hidden) visit(link({ view: "explore" }));
  focusQuery();
});

changes.addEventListener("change", show);
watchTheme(byId("theme"), () => redrawGraph());
show();
void awaitData();
