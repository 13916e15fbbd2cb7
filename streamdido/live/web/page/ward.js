import { legend } from "./charts.js";
import { card, el, quiet, redraw, setText } from "./dom.js";
import { drawTile } from "./tile.js";
import { bedName } from "./words.js";

const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export function wardView() {
  const search = el("input", { type: "search", placeholder: "Find a bed", "aria-label": "Find a bed" });
  const [count, help, grid] = [quiet(""), el("div", { class: "narrow" }), el("div", { class: "tiles" })];
  const key = legend(["predicted", "predicted"], ["dots", "measured"]);
  const [title, tiles] = [el("h1"), new Map()];

  function filter() {
    const wanted = bedName(search.value.trim()).toLowerCase();
    for (const [name, tile] of tiles) tile.hidden = !bedName(name).toLowerCase().includes(wanted);
  }
  search.addEventListener("input", filter);

  function show(ward) {
    const beds = ward.beds.toSorted((a, b) => byName(bedName(a.name), bedName(b.name)));
    const names = new Set(beds.map((bed) => bed.name));
    for (const [name, tile] of tiles) {
      if (names.has(name)) continue;
      tile.remove();
      tiles.delete(name);
    }
    let next = grid.firstChild;
    for (const bed of beds) {
      if (!tiles.has(bed.name)) tiles.set(bed.name, el("a", { href: `#/bed/${encodeURIComponent(bed.name)}` }));
      const tile = tiles.get(bed.name);
      if (tile === next) next = next.nextSibling;
      else grid.insertBefore(tile, next);
      drawTile(tile, bed, ward, bedName(bed.name), { isBrief: true });
    }
    filter();
    setText(count, `${beds.length} ${beds.length === 1 ? "bed" : "beds"}, pipeline ${ward.pipeline}`);
    setText(title, ward.blind ? "Beds" : "Predicted cardiac output");
    search.hidden = !beds.length;
    key.hidden = !beds.length || ward.blind;
    help.hidden = beds.length > 0;
    redraw(help, ward.mllp, () => howToConnect(ward.mllp));
  }

  const heading = el("div", { class: "heading" }, title, count, key, search);
  return { title: "Ward", path: "ward/beds", nodes: [heading, help, grid], show };
}

function howToConnect(mllp) {
  const way = (text, command) => [el("p", {}, text), el("pre", {}, command)];
  return card(
    "No data yet. Connect a feed:",
    mllp
      ? way("Point a monitor or gateway (HL7 v2 over MLLP) at", mllp)
      : way("For monitors that send HL7 v2 over MLLP, restart the service with", "--mllp HOST:PORT"),
    way("For Vital Recorder, put this in vr.conf, or restart the service with --watch DIR", `MONITOR_SERVER_IP=${location.host}`),
    way(`Or POST JSON Lines to ${location.origin}/v1/samples`, '{"bed": "OR-3", "time": 1766200000, "sbp": 118, "dbp": 62, "mbp": 81, "hr": 71}'),
    way("To see a simulated ward, in a service of its own", "streamdido demo --live --http 127.0.0.1:8301"),
  );
}
