/* The dashboard's figures: two of its own, and two of the report's, fitted to a panel. */
"use strict";

const figures = (() => {
  const { axis, colour, layout, plain, titled, zones } = modewatch.parts;
  const MARKS = { quiet: "circle-open", healthy: "circle", low: "triangle-down", alert: "triangle-up", alarm: "diamond", critical: "star", unknown: "x" };
  const tone = (state) => colour({ quiet: "muted", low: "fitted" }[state] ?? state);

  // Every mode by its frequency and damping.
  function plane({ modes: listed, levels, chosen }, box) {
    const modes = listed.filter((mode) => mode.current || mode.id === chosen.id);
    const each = (value) => modes.map(value);
    const [low, high] = [
      Math.max(Math.min(levels.criticalPct, ...each((m) => m.damping)), -10) - 2.5,
      Math.min(Math.max(levels.alertPct + 3, ...each((m) => m.damping)), 20) + 3,
    ];
    const y = (mode) => Math.min(Math.max(mode.damping, low + 1), high - 1);
    const fastest = 1.12 * Math.max(1.2, ...each((m) => m.frequency));
    const ringed = modes.filter((mode) => mode.id === chosen?.id);
    // A label goes to the right of its mode, unless another mode is there.
    const isFree = (mode) => !modes.some((other) => {
      const apart = ((other.frequency - mode.frequency) / fastest) * (box.width - 140);
      return other !== mode && apart >= 0 && apart < 75 && Math.abs(y(other) - y(mode)) < (high - low) / 12;
    });
    return {
      data: [
        {
          x: ringed.map((m) => m.frequency), y: ringed.map(y), mode: "markers", hoverinfo: "skip",
          marker: { symbol: "circle-open", size: 24, color: colour("fitted"), line: { width: 2 } },
        },
        {
          x: each((m) => m.frequency), y: each(y), customdata: each((m) => m.id), mode: "markers+text", cliponaxis: false,
          text: each((m) => (isFree(m) ? `  ${m.frequency.toFixed(m.frequency < 0.1 ? 3 : 2)} Hz` : "")), textposition: "middle right",
          textfont: { color: colour("ink") }, hoverinfo: "text",
          hovertext: each((m) => `${plain(m.label)}<br>${m.damping} ± ${m.dampingStd}%, ${m.note}`),
          marker: { symbol: each((m) => MARKS[m.level]), color: each((m) => tone(m.level)), size: 13, line: { width: 0 } },
          error_y: { array: each((m) => m.dampingStd), color: colour("muted"), thickness: 1, width: 3 },
        },
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: 48, r: 88, t: 6, b: 22 },
        xaxis: axis({ range: [0, fastest], ticksuffix: " Hz", nticks: 5, showline: true, linecolor: colour("rule") }),
        yaxis: titled("Damping ratio, %", { range: [low, high] }),
        ...zones(levels),
      }),
    };
  }

  // Marks and labels shrink with the room that each node has, and then the labels go.
  function graph({ nodes, edges, links, mapped }, box) {
    const room = Math.sqrt((box.width * box.height) / nodes.length) * (mapped ? 0.75 : 1);
    const size = Math.min(Math.max(room * (room > 32 ? 0.26 : 0.42), 5), 19);
    const label = (n) => {
      const name = plain(n.name.length > 28 ? `${n.name.slice(0, 27)}…` : n.name);
      if (room > 72) return n.reading ? `${name} <b>${n.reading}</b>` : name;
      return room > 32 ? n.reading.replace("%", "") : "";
    };
    const lines = (pairs, line) => ({
      mode: "lines", hoverinfo: "skip", line,
      x: pairs.flatMap(([a, b]) => [nodes[a].x, nodes[b].x, null]),
      y: pairs.flatMap(([a, b]) => [nodes[a].y, nodes[b].y, null]),
    });
    const marks = (some, marker, more) =>
      ({ x: some.map((n) => n.x), y: some.map((n) => n.y), mode: "markers", cliponaxis: false, marker, ...more });
    const ofState = (state) => {
      const own = nodes.filter((n) => n.state === state);
      const open = state === "quiet";
      const marker = open
        ? { color: colour("paper"), size: size * 0.7, line: { color: tone(state), width: Math.min(size / 10, 1.5) } }
        : { color: tone(state), size, symbol: MARKS[state] };
      return marks(own, marker, {
        ...(room > 32 && { mode: "markers+text", text: own.map(label), textposition: "bottom center" }),
        textfont: room > 72
          ? { color: colour(open ? "muted" : "ink"), size: 12.5, shadow: `0 0 3px ${colour("paper")}, 0 0 3px ${colour("paper")}` }
          : { color: colour("ink"), size: 10 },
        // The page words the hover, so that a large graph is drawn again only when a mark changes.
        hoverinfo: "none", customdata: own.map((n) => n.name),
      });
    };
    const span = (values) => {
      const [least, most] = [Math.min(...values), Math.max(...values)];
      const pad = (most - least) * 0.01 || 1;
      return { range: [least - pad, most + pad], visible: false, fixedrange: true };
    };
    const sites = [...new Set(nodes.map((n) => n.site))];
    const siteName = (site) => {
      const own = nodes.filter((n) => n.site === site);
      const middle = (key) => own.reduce((sum, n) => sum + n[key], 0) / own.length;
      const place = room > 72 && own.length > 2
        ? { y: middle("y") }
        : { y: Math.max(...own.map((n) => n.y)), yanchor: "bottom", yshift: size / 2 };
      return { text: plain(site), x: middle("x"), showarrow: false, font: { color: colour("measured"), size: 13, weight: 600 }, ...place };
    };
    const named = sites.length > 1 && sites.length <= 12;
    const side = room > 72 ? 30 + 3.6 * Math.min(Math.max(...nodes.map((n) => n.name.length)), 28) : 16;
    return {
      data: [
        lines(edges, { color: colour("rule"), width: room > 32 ? 1.6 : 0.8 }),
        lines(links, { color: colour("measured"), width: 1.6, dash: "dot" }),
        ...Object.keys(MARKS).map(ofState),
        marks(nodes.filter((n) => n.faulty), { symbol: "square-open", size: size * 1.3, color: colour("ink") }, { hoverinfo: "skip" }),
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: side, r: side, t: named && room <= 72 ? 26 : 14, b: room > 32 ? 32 : 12 },
        annotations: named ? sites.map(siteName) : [],
        xaxis: span(nodes.map((n) => n.x)),
        yaxis: { ...span(nodes.map((n) => n.y)), ...(mapped && { scaleanchor: "x" }) },
      }),
    };
  }

  function trend({ chosen: { trend, clock }, levels }) {
    const others = { t: [], damping: [], frequency: [] };
    const figure = modewatch.kinds.trends({ modes: [trend], others, span: [0, clock.end - clock.start], ...levels }, clock);
    const { xaxis, yaxis, yaxis2 } = figure.layout;
    // Marks tell several modes apart. Here one, at the newest estimate, will do.
    for (const marks of figure.data.filter((trace) => trace.error_y)) {
      const line = figure.data.find((trace) => trace.mode === "lines" && trace.yaxis === marks.yaxis);
      Object.assign(marks, { x: [line.x.at(-2)], y: [line.y.at(-2)], error_y: undefined, cliponaxis: false });
    }
    Object.assign(figure.layout, { showlegend: false, dragmode: false, margin: { l: 54, r: 88, t: 6, b: 22 } });
    Object.assign(xaxis, { nticks: 4 });
    Object.assign(yaxis, titled("Damping, %", { domain: [0.3, 1] }));
    Object.assign(yaxis2, titled("Hz", { domain: [0, 0.23], nticks: 4 }));
    return figure;
  }

  function compass({ chosen }) {
    const figure = modewatch.kinds.compass(chosen.shape.chart);
    figure.layout.margin = { l: 34, r: 22, t: 22, b: 22 };
    return figure;
  }

  // Plotly counts in pixels, so on a wall every length is multiplied as the text is.
  const LENGTHS = new Set(["size", "width", "thickness", "l", "r", "t", "b", "standoff", "ticklabelstandoff", "xshift", "yshift"]);
  function enlarge(part, scale) {
    if (Array.isArray(part)) return part.map((item) => enlarge(item, scale));
    if (!part || typeof part !== "object") return part;
    const entry = ([key, value]) => [key, LENGTHS.has(key) && typeof value === "number" ? value * scale : enlarge(value, scale)];
    return Object.fromEntries(Object.entries(part).map(entry));
  }

  const KINDS = { plane, graph, trend, compass };
  const shown = new WeakMap();

  /** Draws a figure unless it is there already. With no data it empties the element. */
  async function draw(element, kind, data, listeners = {}) {
    if (!data || element.hidden) {
      if (shown.delete(element)) Plotly.purge(element);
      return element.replaceChildren();
    }
    const scale = parseFloat(getComputedStyle(document.documentElement).fontSize) / 13.5;
    const { clientWidth: width, clientHeight: height } = element;
    const figure = enlarge(KINDS[kind](data, { width: width / scale, height: height / scale }), scale);
    Object.assign(figure.layout, { width, height, hoverlabel: { font: { size: 13 * scale } } });
    const text = JSON.stringify(figure);
    if (shown.get(element) === text) return;
    await modewatch.show(element, figure);
    if (!shown.has(element)) Object.entries(listeners).forEach(([event, listener]) => element.on(event, listener));
    shown.set(element, text);
    await new Promise((resume) => setTimeout(resume, 30)); // keys and alarms get their turn between charts
  }

  return { draw };
})();
