/* Keeps the dashboard up to date. Every present value in words comes from one summary. */
"use strict";

(() => {
  const { ANSWER_WITHIN_MS, $, fill, having, keep, make, pause, read, recall, write } = parts;
  const SUMMARY_EVERY_MS = 200;
  const DETAIL_EVERY_MS = 1000;
  const MOST_ROWS = 100;
  const SOURCES = { at: "source", beyond: "source beyond" };

  let heardAt = Date.now();
  let wanted = null; // the mode or the event that the operator chose
  let view = "now";
  let subject = ""; // what the charts should be about
  let known = []; // the open alarms
  let detail = null;
  let shownTime = "";
  let hurry = () => {};
  let outdate = () => {}; // tells the charts of a new window

  function showHeadline({ tone, title, detail }) {
    $("verdict").className = `verdict ${tone}`;
    write("verdict-title", title);
    write("verdict-detail", detail);
    document.title = `${title} · modewatch`;
  }

  function placeRow({ rank, pmu, name: own, amount, share, opposed, source }) {
    const bar = having(make("meter", opposed ? "opposed" : ""), { value: share });
    const name = having(make("span", `side ${opposed ? "opposed" : ""}`, own), { title: pmu });
    return make("li", source && "source", make("span", "rank", rank), name, source && make("b", "", SOURCES[source]), bar, make("span", "amount", amount));
  }

  function showSummary(summary) {
    const { headline, focus, modes, places } = summary;
    heardAt = Date.now();
    document.body.classList.remove("lost");
    const opened = summary.alarms.filter(({ open }) => open).map(({ id }) => id);
    if (opened.some((id) => !known.includes(id))) wanted = null; // a new alarm takes the charts back
    known = opened;
    if (subject !== (subject = `${headline.tone} ${focus.event}`)) hurry();
    if (shownTime !== (shownTime = summary.time)) outdate();
    showHeadline(headline);
    write("title", summary.title);
    write("time", [summary.time && `Data to ${summary.time}`, summary.behind && `${summary.behind} behind`].filter(Boolean).join(", "));
    fill("sites", summary.sites.map(({ name, level, note }) => {
      const calm = level === "healthy" || level === "unknown";
      return make("li", `badge ${calm ? level : "alarmed"}`, note ? `${name} (${note})` : name);
    }));
    alarms.show(summary);

    const mode = modes.find(({ id }) => id === focus.mode);
    const event = summary.alarms.find(({ id }) => id === focus.event);
    const named = event?.title ?? mode?.label ?? "";
    const about = mode && mode.level !== "unknown" ? `${named}, ${mode.note}` : named;
    write("where-note", about);
    write("size-note", about);
    write("trend-note", mode ? `${mode.label}: ${mode.reading.slice(0, -1)} ± ${mode.dampingStd.toFixed(1)}%, ${mode.note}` : "");
    fill("places", places.map(placeRow));
    $("where-key").hidden = !places.length;
    $("follow").ariaPressed = !focus.held;
    showModeButtons(summary);

    const calling = summary.alarms.find(({ handling }) => handling === "unacknowledged" || handling === "unrecorded");
    $("verdict").classList.toggle("calling", Boolean(calling));
    sound.call(calling?.priority ?? (["unknown", "partial"].includes(headline.tone) ? headline.tone : null));
  }

  function checkServer() {
    if (Math.abs(Date.now() - heardAt) < ANSWER_WITHIN_MS) return;
    document.body.classList.add("lost");
    showHeadline({ tone: "unknown", title: "No data", detail: "This page has lost its server. All below is out of date." });
    sound.call("unknown");
  }

  function choose(id) {
    wanted = id;
    hurry();
  }

  // A mode keeps its button, and so the keyboard's focus.
  function showModeButtons({ modes, focus }) {
    const list = $("mode-list");
    const [before, focused] = [new Map([...list.children].map((b) => [b.value, b])), document.activeElement];
    const buttons = modes.map((mode) => {
      const button = before.get(mode.id) ?? Object.assign(make("button", "", make("b", ""), " ", make("span", "")), { value: mode.id });
      const [label, reading, note] = button.childNodes;
      [label.textContent, reading.textContent, note.textContent] = [mode.label, ` ${mode.reading} `, mode.note];
      button.className = `mark ${mode.level}`;
      button.ariaPressed = mode.id === focus.mode;
      return button;
    });
    if (buttons.length === before.size && buttons.every((button, i) => button === list.children[i])) return;
    list.replaceChildren(...buttons);
    if (before.get(focused.value) === focused) (focused.isConnected ? focused : $("follow")).focus();
  }

  function showNodeTable({ nodes }) {
    if ($("node-table").hidden) return fill("nodes", []);
    const sought = $("find").value.toLowerCase();
    const urgency = (n) => 2 * (n.health !== "good") + Boolean(n.estimate);
    const found = nodes.filter((n) => `${n.name} ${n.site} ${n.health}`.toLowerCase().includes(sought));
    const rows = found.sort((a, b) => urgency(b) - urgency(a)).slice(0, MOST_ROWS).map((n) => make(
      "tr", "", make("td", `name mark ${n.state}`, n.name), make("td", "", n.site), make("td", "number", n.pmus),
      make("td", "name", n.detail ? `${n.health}: ${n.detail}` : n.health), make("td", "", n.estimate),
    ));
    if (found.length > MOST_ROWS) rows.push(make("tr", "", make("td", "", `and ${found.length - MOST_ROWS} more`)));
    fill("nodes", rows);
  }

  function showHovered(name) {
    const n = detail.graph.nodes.find((node) => node.name === name);
    write("hovered", n ? [n.name, n.site, n.estimate, `data: ${n.health}`, n.detail].filter(Boolean).join(" · ") : "");
  }

  async function showNow({ size, scope, map }) {
    write("scope-note", scope.note);
    write("spectrogram-note", scope.main ?? "");
    write("bands-note", scope.bands ? `${scope.bands.title}, ${scope.main}` : "");
    fill("band-key", (scope.bands?.lines ?? []).map(({ label, order }) => make("span", `mode mode-${order}`, label)));
    $("map").hidden = !map;
    await figures.draw($("signal-chart"), "signals", scope.signals);
    await figures.draw($("size-chart"), "size", size);
    await figures.draw($("map"), "map", map);
    await figures.draw($("spectrogram"), "spectrogram", scope.spectrogram);
    await figures.draw($("bands"), "bands", scope.bands);
  }

  async function showModes(answer) {
    detail = answer;
    const { chosen, graph } = detail;
    const shape = chosen?.shape;
    showNodeTable(graph);
    write("agreement", graph.nodes.length ? graph.agreement : "");
    write("shape-note", shape ? `${shape.signals.toLocaleString("en")} signal${shape.signals > 1 ? "s" : ""} in ${shape.unit}` : "");
    $("strongest").hidden = !shape;
    fill("signals", (shape?.chart.arrows ?? []).filter((arrow) => arrow.listed).map((a) => make(
      "tr", "", make("td", "", a.rank), having(make("td", "", a.pmu, " ", make("span", "", a.channel)), { title: a.pmu }),
      make("td", "number", `${Math.round(100 * a.share)}%`), make("td", "number", `${a.phase}°`),
    )));
    await figures.draw($("plane"), "plane", detail, { plotly_click: ({ points }) => choose(points[0].customdata) });
    await figures.draw($("graph"), "graph", graph.nodes.length && graph, {
      plotly_hover: ({ points }) => showHovered(points[0].customdata),
      plotly_unhover: () => showHovered(null),
    });
    await figures.draw($("trend-chart"), "trend", chosen && detail);
    await figures.draw($("compass"), "compass", shape && detail);
  }

  // A failed request is tried again, and `checkServer` tells the operator if they go on failing.
  async function refresh(path, asked, show) {
    const answer = await read(`${path}?${new URLSearchParams({ ...asked, ...(wanted && { mode: wanted }) })}`);
    try {
      if (answer) await show(answer);
    } catch (error) {
      reportError(error);
    }
  }

  async function followSummary() {
    for (;;) await Promise.all([refresh("view/summary", {}, showSummary), pause(SUMMARY_EVERY_MS)]);
  }

  async function followDetail() {
    for (;;) {
      const hurried = new Promise((resume) => (hurry = resume));
      const outdated = new Promise((resume) => (outdate = resume));
      const began = performance.now();
      if (view === "history") historyView.refresh();
      else if (view === "log") await eventLog.refresh();
      else await refresh("view/detail", { view }, view === "now" ? showNow : showModes);
      // On a slow machine the charts come less often, and leave it time for alarms.
      const rested = pause(performance.now() - began);
      await Promise.race([hurried, rested.then(() => Promise.race([outdated, pause(DETAIL_EVERY_MS)]))]);
    }
  }

  function setView(name) {
    view = name;
    keep("view", name !== "now" && name);
    for (const button of $("views").children) {
      button.ariaPressed = button.value === view;
      $(`${button.value}-view`).hidden = button.value !== view;
    }
    hurry();
  }

  function setTheme(theme) {
    document.documentElement.className = theme;
    write("theme", theme === "dark" ? "Light" : "Dark");
    keep("light", theme === "light");
    hurry();
  }

  // Links between the views, and the browser's Back, change the address alone.
  function followAddress() {
    for (const filter of $("filters").elements) filter.value = recall(filter.name) ?? "";
    setView($(`${recall("view")}-view`) ? recall("view") : "now");
  }

  $("views").onclick = ({ target }) => target.value && setView(target.value);
  $("theme").onclick = () => setTheme($("theme").textContent.toLowerCase());
  $("follow").onclick = () => choose(null);
  $("alarm-list").onclick = ({ target: { dataset } }) => dataset.show && choose(wanted === dataset.show ? null : dataset.show);
  $("mode-list").onclick = ({ target }) => target.closest("button") && choose(target.closest("button").value);
  $("find").oninput = () => detail && showNodeTable(detail.graph);
  $("as-table").onclick = () => {
    const table = $("node-table").hidden;
    [$("as-table").ariaPressed, $("graph").hidden, $("node-table").hidden, $("find").hidden] = [table, table, !table, !table];
    keep("table", table);
    hurry();
  };
  addEventListener("hashchange", followAddress);
  addEventListener("resize", () => hurry());
  document.addEventListener("visibilitychange", checkServer);
  setInterval(checkServer, 250);
  if (recall("light") !== null) setTheme("light");
  if (recall("table") !== null) $("as-table").click();
  followAddress();
  followSummary();
  followDetail();
})();
