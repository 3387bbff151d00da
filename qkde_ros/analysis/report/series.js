// The data. All of it stays in typed arrays, and a plot gets only what is in view, thinned to the extremes
// of each pixel, so a page of an hour redraws as fast as one of a minute.
"use strict";

const SHORTEST_HOLE = 0.05; // s
const STEPS_IN_A_HOLE = 5;

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

// The number of items of a sorted array that are not above `value`.
function rank(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function usualStep(times) {
  const steps = times.slice(1).map((time, bin) => time - times[bin]).sort();
  return steps[steps.length >> 1] || 0;
}

// A series keeps only the bins that have a value. `joined` says which are drawn on from the one before.
async function load(series, clock, isLane) {
  const highs = new Float32Array(await unpack(series.high));
  const lows = series.low ? new Float32Array(await unpack(series.low)) : highs;
  const isPresent = (bin) => !Number.isNaN(highs[bin]);
  const step = usualStep(isLane ? clock.start : clock.start.filter((_, bin) => isPresent(bin)));
  const hole = Math.max(STEPS_IN_A_HOLE * step, SHORTEST_HOLE);
  const [start, end, low, high, joined] = [[], [], [], [], []];
  for (const bin of [...highs.keys()].filter(isPresent)) {
    const [first, last] = [clock.start[bin], clock.end[bin]];
    // A bin of several samples can span a gap in the data. It is then drawn at both its ends.
    for (const [from, to] of last - first > hole ? [[first, first], [last, last]] : [[first, last]]) {
      joined.push(from - end.at(-1) <= hole && (!isLane || isPresent(bin - 1)));
      start.push(from);
      end.push(to);
      low.push(lows[bin]);
      high.push(highs[bin]);
    }
  }
  return {
    ...series,
    start: Float64Array.from(start), end: Float64Array.from(end),
    low: Float32Array.from(low), high: Float32Array.from(high),
    joined: Uint8Array.from(joined), step,
  };
}

// The bins in view, merged to one a pixel, as runs that have no hole in them.
function thinned(series, view, pixel) {
  const runs = [];
  const last = Math.min(rank(series.start, view[1]) + 1, series.start.length);
  let point = null;
  for (let bin = Math.max(rank(series.start, view[0]) - 1, 0); bin < last; bin++) {
    const [start, end, low, high] = [series.start[bin], series.end[bin], series.low[bin], series.high[bin]];
    if (point && start - point.start < pixel) {
      point.end = end;
      point.low = Math.min(point.low, low);
      point.high = Math.max(point.high, high);
      continue;
    }
    if (!point || (!series.joined[bin] && start - point.end > 2 * pixel)) runs.push([]);
    runs.at(-1).push((point = { start, end, low, high }));
  }
  return runs;
}

// The runs, cut wherever `kind` gives a point another value than the one before.
function cut(runs, kind) {
  return runs.flatMap((run) => {
    const parts = [];
    run.forEach((point, at) => {
      if (at === 0 || kind(point) !== kind(run[at - 1])) parts.push([]);
      parts.at(-1).push(point);
    });
    return parts;
  });
}

const distanceTo = (series, bin, time) => Math.max(series.start[bin] - time, time - series.end[bin], 0);

function nearestBin(series, time) {
  const after = rank(series.start, time);
  return after === 0 || distanceTo(series, after, time) < distanceTo(series, after - 1, time) ? after : after - 1;
}

// The least and the greatest value at a time, or null in a hole.
function valuesAt(series, time, pixel) {
  const bin = nearestBin(series, time);
  const isNear = distanceTo(series, bin, time) <= Math.max(series.step / 2, pixel);
  return isNear || series.joined[rank(series.start, time)] ? [series.low[bin], series.high[bin]] : null;
}
