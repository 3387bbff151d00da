// Draws one panel with Plotly, as a still picture. The page itself handles the pointer and the keys.

const MARGIN = { l: 52, r: 12, t: 4, b: 22 };
const CURVES_HEIGHT = 120, LANE_HEIGHT = 30; // px; report.css sets the lanes' names at the same pitch
const TURN = 360;
const UNKNOWN = "#9aa3b0";
const WIDEST_UNBROKEN = 1.25 * TURN; // an angle that spans more in the view is wrapped to half a turn
const AXIS = { gridcolor: "#eceff4", zeroline: false, exponentformat: "e" };

const plotWidth = (panel) => Math.max(panel.frame.clientWidth - MARGIN.l - MARGIN.r, 100);
const middle = (point) => (point.start + point.end) / 2;

// A function of time: what to take off an angle, in whole turns. It is the same for the estimate and the
// reference, so they are drawn as far apart as they are.
function turnsOff(estimate, runs) {
  const points = runs.flat();
  const [low, high] = [Math.min(...points.map((p) => p.low)), Math.max(...points.map((p) => p.high))];
  const whole = (from, to) => TURN * Math.round((from + to) / 2 / TURN) || 0;
  if (high - low <= WIDEST_UNBROKEN) return () => whole(points[0]?.low, points[0]?.high);
  return (time) => {
    const bin = nearestBin(estimate, time);
    return whole(estimate.low[bin], estimate.high[bin]);
  };
}

function wrapped(runs, offsetAt) {
  const shifted = (point) => {
    const offset = offsetAt(middle(point));
    if (point.high - point.low >= TURN) return { ...point, low: -TURN / 2, high: TURN / 2, offset: 0 };
    return { ...point, low: point.low - offset, high: point.high - offset, offset };
  };
  return cut(runs.map((run) => run.map(shifted)), (point) => point.offset);
}

// A band between the least and the greatest value. Where each point is one sample, it closes to a line.
// A bound's band reaches down to the floor. Each run is a shape of its own, so none spans a hole.
function curve(series, runs, floor) {
  const isBound = "unknown" in series;
  const banded = isBound || (!series.peaks && runs.some((run) => run.some((point) => point.low < point.high)));
  const [x, y, size] = [[], [], []];
  for (const run of runs) {
    const outline = run.map((point) => [point, point.high]);
    if (isBound) outline.push([run.at(-1), floor], [run[0], floor], outline[0]);
    else if (banded) outline.push(...run.map((point) => [point, point.low]).reverse(), outline[0]);
    for (const [point, value] of [...outline, [null, null]]) {
      x.push(point && middle(point));
      y.push(point && Math.max(value, floor));
      size.push(run.length === 1 && !isBound ? 4 : 0);
    }
  }
  return {
    x, y,
    mode: size.includes(4) ? "lines+markers" : "lines",
    marker: { size, color: series.colour, opacity: 1, line: { width: 0 } },
    line: { color: series.colour, width: series.width || 1, simplify: false },
    fill: banded ? "toself" : "none",
    fillcolor: `${series.colour}55`,
  };
}

// Each bar is at least two pixels wide, so a fault of one sample shows in an hour.
function lane(series, runs, pixel) {
  const reach = Math.max(pixel, series.step / 2);
  const x = runs.flatMap((run) => [run[0].start - reach, run.at(-1).end + reach, null]);
  const line = { color: series.colour, width: 9, simplify: false };
  return { x, y: x.map(() => series.row + 0.75), mode: "lines", line };
}

// Words at the top of a stretch of time, if it has room for them.
function mark(layout, [start, end], text, view, pixel) {
  const [from, to] = [Math.max(start, view[0]), Math.min(end, view[1])];
  if (to - from < 7 * text.length * pixel) return;
  const place = { x: (from + to) / 2, y: 1, yref: "paper", yanchor: "top", showarrow: false };
  layout.annotations.push({ text, ...place, bgcolor: "#fff", font: { size: 12, color: "#1c2430" } });
}

// Where a bound is unknown it is no band, but grey hatching.
function hatching(series, runs, floor) {
  const fillpattern = { shape: "/", fgcolor: UNKNOWN, bgcolor: "#fff", size: 7, solidity: 0.2 };
  return { ...curve({ ...series, colour: UNKNOWN }, runs, floor), line: { width: 0 }, fillpattern };
}

const gapLength = ({ start, end }) => `${+(end - start).toPrecision(3)} s`;

// It has no room above a bound that means "unknown", so that fills the plot.
function logAxis(panel, traces) {
  const highest = Math.max(100 * panel.logFloor, panel.limit ?? 0, ...traces.flatMap((trace) => trace.y));
  const range = [panel.logFloor, highest >= panel.series[0].unknown ? highest : 2 * highest].map(Math.log10);
  return { type: "log", range, tick0: 0, dtick: Math.ceil((range[1] - range[0]) / 5) };
}

function draw(panel, view, gaps) {
  const pixel = (view[1] - view[0]) / plotWidth(panel);
  let runs = panel.series.map((series) => thinned(series, view, pixel));
  if (panel.wraps) {
    panel.offsetAt = turnsOff(panel.series.at(-1), runs.at(-1));
    runs = runs.map((own) => wrapped(own, panel.offsetAt));
  }
  const isUnknown = (point) => point.high >= panel.series[0].unknown;
  const stretches = cut(runs[0], isUnknown);
  const unknown = stretches.filter((run) => isUnknown(run[0]));
  runs[0] = stretches.filter((run) => !isUnknown(run[0]));
  const traces = panel.series.map((series, at) =>
    panel.lanes ? lane(series, runs[at], pixel) : curve(series, runs[at], panel.logFloor ?? -Infinity));
  if (unknown.length) traces.splice(1, 0, hatching(panel.series[0], unknown, panel.logFloor));
  const layout = {
    width: panel.frame.clientWidth,
    height: panel.lanes ? LANE_HEIGHT * panel.lanes.length + MARGIN.t + MARGIN.b : CURVES_HEIGHT,
    margin: { ...MARGIN, autoexpand: false },
    font: { family: "inherit", size: 11, color: "#5b6574" },
    xaxis: { ...AXIS, range: [...view], type: "linear", exponentformat: "none", ticksuffix: " s", tickangle: 0 },
    yaxis: { ...AXIS, nticks: 5, type: "linear", ...(panel.logFloor ? logAxis(panel, traces) : {}) },
    showlegend: false,
    annotations: [],
  };
  if (panel.lanes) layout.yaxis = { visible: false, range: [panel.lanes.length, 0] };
  for (const run of unknown) mark(layout, [run[0].start, run.at(-1).end], "unknown", view, pixel);
  for (const gap of gaps) mark(layout, [gap.start, gap.end], `gap of ${gapLength(gap)}`, view, pixel);
  if (panel.limit) {
    const line = { color: "#d23c3c", width: 1, dash: "dash" };
    traces.push({ x: [...view], y: [panel.limit, panel.limit], mode: "lines", line });
  }
  return Plotly.react(panel.plot, traces, layout, { staticPlot: true });
}
