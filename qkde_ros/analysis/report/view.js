// What all plots share: the span of time in view, the cursor, and the fault that was last gone to.

const SHORTEST_VIEW = 1e-3; // s
const CLOSE_VIEW = 10; // s, around a moment that is gone to
const byId = (id) => document.getElementById(id);
const panels = [];
let report, whole, view;
let cursor = null, pinned = false;
let visited = -1; // the episode at whose start the cursor is pinned

const viewLength = () => view[1] - view[0];
const seconds = (time) => time.toFixed(Math.max(1, Math.ceil(2.5 - Math.log10(viewLength()))));
const leftOf = (panel, time) => MARGIN.l + ((time - view[0]) / viewLength()) * plotWidth(panel);

function number(value) {
  const isPlain = value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e6);
  return isPlain ? String(+value.toPrecision(4)) : value.toExponential(2);
}

async function show(from, to) {
  const length = Math.min(Math.max(to - from, SHORTEST_VIEW), whole[1] - whole[0]);
  from = Math.min(Math.max(from, whole[0]), whole[1] - length);
  view = [from, Math.min(from + length, whole[1])];
  await Promise.all(panels.map((panel) => draw(panel, view, report.gaps)));
  byId("view").textContent = `${seconds(view[0])} to ${seconds(view[1])} s`;
  pointAt(cursor, pinned);
}

function zoom(factor, about = pinned ? cursor : (view[0] + view[1]) / 2) {
  return show(about - (about - view[0]) * factor, about + (view[1] - about) * factor);
}

function pan(share) {
  return show(...view.map((time) => time + share * viewLength()));
}

function reading(panel, series, pixel) {
  const values = valuesAt(series, cursor, pixel);
  if (!values) return "";
  if (values[1] >= series.unknown) return "unknown";
  const [low, high] = values.map((value) => number(value - (panel.offsetAt?.(cursor) ?? 0)));
  return low === high ? high : `${low} … ${high}`;
}

// "on" for a flag, and for a source the state that it is in.
function laneReading(panel, row, pixel) {
  const raised = panel.series.filter((series) => series.row === row && valuesAt(series, cursor, pixel));
  return raised.map((series) => (series.label === panel.lanes[row] ? "on" : series.label)).join(", ");
}

// One cursor for all plots, with each series' value beside its name. It goes when it leaves the view.
function pointAt(time, pin = false) {
  cursor = time !== null && view[0] <= time && time <= view[1] ? time : null;
  pinned = pin && cursor !== null;
  if (!pinned || cursor !== report.episodes[visited]?.start) visited = -1;
  byId("episode").hidden ||= visited < 0;
  const gap = report.gaps.find(({ start, end }) => start < cursor && cursor < end);
  const place = gap ? `, in a gap of ${gapLength(gap)}` : "";
  const words = cursor === null ? "" : `${pinned ? "pinned" : "cursor"} at ${seconds(cursor)} s${place}`;
  byId("cursor").textContent = words;
  document.body.classList.toggle("pinned", pinned);
  for (const panel of panels) {
    const pixel = viewLength() / plotWidth(panel);
    panel.line.hidden = cursor === null;
    panel.line.style.left = `${leftOf(panel, cursor)}px`;
    panel.outputs.forEach((output, at) => {
      const read = () => (panel.lanes ? laneReading(panel, at, pixel) : reading(panel, panel.series[at], pixel));
      output.textContent = cursor === null ? "" : read();
    });
    panel.frame.setAttribute("aria-valuenow", (100 * ((cursor ?? view[0]) - view[0])) / viewLength());
    panel.frame.setAttribute("aria-valuetext", `${words} ${panel.readings.textContent}`);
  }
}

// Shows the stretch from `start` to `end` with some room around it, and pins the cursor at `moment`.
function goTo(moment, end = moment, start = moment) {
  const room = Math.max(0.1 * (end - start), (CLOSE_VIEW - (end - start)) / 2);
  [cursor, pinned] = [moment, true];
  return show(start - room, end + room);
}

function visit(index) {
  const { start, end, fault } = report.episodes[(visited = index)];
  const when = end - start < 0.05 ? `at ${start.toFixed(1)} s` : `from ${start.toFixed(1)} to ${end.toFixed(1)} s`;
  // The gaps come longest first, and each is reported by the samples just after it.
  const gap = ["gap", "dropout"].includes(fault) && report.gaps.find((one) => start - 1 <= one.end && one.end <= end);
  const lost = gap ? `, with no sample for ${gapLength(gap)}` : "";
  const box = byId("episode");
  box.querySelector("b").textContent = `${fault} ${when}${lost} (episode ${index + 1} of ${report.episodes.length}):`;
  box.querySelector("span").textContent = report.remedies[fault];
  box.hidden = false;
  return goTo(start, end, gap ? Math.min(gap.start, start) : start);
}

// The next episode (1) or the previous one (-1), from the pinned cursor or else the view. It goes round.
function stepFault(direction) {
  const { episodes } = report;
  if (visited >= 0) return visit((visited + direction + episodes.length) % episodes.length);
  const from = pinned ? cursor : view[direction > 0 ? 0 : 1];
  const earlier = episodes.filter((episode) => episode.start < from).length;
  return visit((earlier + Math.min(direction, 0) + episodes.length) % episodes.length);
}
