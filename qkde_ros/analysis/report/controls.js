// Loads the page's data, and connects the pointer, the keys, the buttons and the links to the view.

const SHORTEST_DRAG = 8; // px; less is a click
const KEY_STEP = 0.005; // of the view, and ten times that with Shift

function timeAt(panel, event) {
  const share = (event.clientX - panel.frame.getBoundingClientRect().left - MARGIN.l) / plotWidth(panel);
  return view[0] + Math.min(Math.max(share, 0), 1) * viewLength();
}

// A swipe up or down is left to the browser, which scrolls the page and cancels the pointer.
function listenToPointer(panel) {
  const { frame, span } = panel;
  let press = null;
  const dragged = (event) => press && Math.abs(event.clientX - press.x) >= SHORTEST_DRAG;
  const ends = (event) => [press.time, timeAt(panel, event)].sort((a, b) => a - b);
  const release = () => ([press, span.hidden] = [null, true]);
  frame.addEventListener("pointerdown", (event) => {
    if (event.button !== 0 || !event.isPrimary) return;
    press = { x: event.clientX, time: timeAt(panel, event) };
    frame.setPointerCapture(event.pointerId);
  });
  frame.addEventListener("pointermove", (event) => {
    if (!pinned && event.pointerType !== "touch") pointAt(timeAt(panel, event));
    span.hidden = !dragged(event);
    if (span.hidden) return;
    const [left, right] = ends(event).map((time) => leftOf(panel, time));
    Object.assign(span.style, { left: `${left}px`, width: `${right - left}px` });
  });
  frame.addEventListener("pointerup", (event) => {
    if (!press) return;
    const onThePin = pinned && Math.abs(leftOf(panel, press.time) - leftOf(panel, cursor)) < SHORTEST_DRAG / 2;
    if (!dragged(event)) pointAt(press.time, !onThePin);
    else if (event.shiftKey) pan((press.time - timeAt(panel, event)) / viewLength());
    else show(...ends(event));
    release();
  });
  frame.addEventListener("pointercancel", release);
  frame.addEventListener("dblclick", () => show(...whole));
  frame.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return; // the wheel alone scrolls the page
    event.preventDefault();
    zoom(Math.exp(Math.max(-0.5, Math.min(0.5, event.deltaY / 200))), timeAt(panel, event));
  }, { passive: false });
}

// The view follows a cursor that is pushed over its edge.
function moveCursor(share) {
  const moved = cursor === null ? (view[0] + view[1]) / 2 : cursor + share * viewLength();
  const time = Math.min(Math.max(moved, whole[0]), whole[1]);
  if (view[0] <= time && time <= view[1]) return pointAt(time, true);
  [cursor, pinned] = [time, true];
  return pan(Math.sign(share) / 2);
}

// Scrolls the panel that has the focus, with its values, clear of the bar and of a fault's box.
function reveal() {
  const { style } = document.documentElement;
  style.setProperty("--bar", `${document.querySelector("nav").offsetHeight}px`);
  style.setProperty("--foot", `${byId("episode").offsetHeight + 8}px`);
  const panel = document.activeElement.closest(".panel");
  for (const part of [".frame", ".legend"]) panel?.querySelector(part).scrollIntoView({ block: "nearest" });
}

// The keys work wherever the focus is. Away from a plot, Home and End are left to scroll the page.
function onKey(event) {
  const onAPlot = event.target.matches(".frame");
  const step = event.shiftKey ? 10 * KEY_STEP : KEY_STEP;
  const action = {
    ArrowLeft: () => moveCursor(-step),
    ArrowRight: () => moveCursor(step),
    Home: onAPlot && (() => pointAt(view[0], true)),
    End: onAPlot && (() => pointAt(view[1], true)),
    Escape: () => pointAt(null),
    "+": () => zoom(1 / 3),
    "=": () => zoom(1 / 3),
    "-": () => zoom(3),
  }[event.key];
  if (!action || event.ctrlKey || event.altKey || event.metaKey) return;
  event.preventDefault();
  action();
  reveal();
}

function listenToPage() {
  const actions = {
    whole: () => show(...whole),
    in: () => zoom(1 / 3),
    out: () => zoom(3),
    earlier: () => pan(-0.5),
    later: () => pan(0.5),
    previous: () => stepFault(-1),
    next: () => stepFault(1),
    close: () => (byId("episode").hidden = true),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  byId("steps").hidden = !report.episodes.length;
  for (const link of document.querySelectorAll("a[data-moment]")) {
    link.addEventListener("click", () => goTo(Number(link.dataset.moment)));
  }
  for (const link of document.querySelectorAll("a[data-fault]")) {
    link.addEventListener("click", () => visit(report.episodes.findIndex(({ fault }) => fault === link.dataset.fault)));
  }
  addEventListener("keydown", onKey);
  addEventListener("focusin", (event) => event.target.matches(":focus-visible") && reveal());
  addEventListener("click", (event) => event.target.matches("a") && reveal());
  // A phone changes the window's height as it scrolls, which needs no new plots.
  addEventListener("resize", () => panels[0].frame.clientWidth !== panels[0].plot.layout.width && show(...view));
}

async function loadPanel(element, panel) {
  const [frame, plot, line, span] = [".frame", ".plot", ".cursor", ".span"].map((part) => element.querySelector(part));
  const readings = element.querySelector(panel.lanes ? ".lanes" : ".legend");
  const series = await Promise.all(panel.series.map((one) => load(one, report.clocks[one.clock], panel.lanes)));
  return { ...panel, series, frame, plot, line, span, readings, outputs: readings.querySelectorAll("output") };
}

async function start() {
  report = JSON.parse(byId("data").textContent);
  const library = document.createElement("script");
  library.textContent = new TextDecoder().decode(await unpack(report.library));
  document.head.append(library);
  for (const clock of Object.values(report.clocks)) {
    for (const end of ["start", "end"]) clock[end] = new Float64Array(await unpack(clock[end]));
  }
  for (const [index, element] of document.querySelectorAll(".panel").entries()) {
    panels.push(await loadPanel(element, report.panels[index]));
  }
  const { start, end } = report.clocks.run;
  whole = [start[0], Math.max(end.reduce((a, b) => Math.max(a, b)), start[0] + SHORTEST_VIEW)];
  await show(...whole);
  panels.forEach(listenToPointer);
  listenToPage();
  document.body.classList.add("ready");
}

start().catch((error) => {
  byId("help").textContent = `The plots could not be drawn (${error.message}). They need a browser of 2023 or later.`;
});
