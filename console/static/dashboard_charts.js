/* The dashboard's figures: some of its own, and some of the report's, fitted to a panel. */
"use strict";

const figures = (() => {
  const { SYMBOLS, axis, colour, layout, plain, timeAxis, times, titled, zones } = modewatch.parts;
  const MARKS = { quiet: "circle-open", healthy: "circle", low: "triangle-down", alert: "triangle-up", alarm: "diamond", critical: "star", unknown: "x" };
  const shorten = (name, most = 28) => plain(name.length > most ? `${name.slice(0, most - 1)}…` : name);
  // A narrow chart has room for the times of its two ends.
  const clockAxis = (clock, more) =>
    ({ ...timeAxis(clock), tickvals: times(clock, [0, clock.end - clock.start]), tickformatstops: [], showgrid: false, fixedrange: true, ...more });
  const tone = (state) => colour({ quiet: "muted", low: "fitted" }[state] ?? state);
  const halo = () => Array(4).fill(`0 0 3px ${colour("paper")}`).join();

  function span(values) {
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const pad = (most - least) * 0.01 || 1;
    return { range: [least - pad, most + pad], visible: false, fixedrange: true };
  }

  // The pixels to a degree of a map that fills so many pixels.
  function measureMap(points, width, height) {
    const extent = (key) => 1.02 * (Math.max(...points.map((p) => p[key])) - Math.min(...points.map((p) => p[key])));
    return Math.min(width / (extent("x") || 2), height / (extent("y") || 2));
  }

  // Of points on a map, first come first served, those whose labels would not lie on one another.
  function keepApart(points, scale, widthOf, height) {
    const kept = [];
    const clash = (a, b) => Math.abs(a.x - b.x) * scale < (widthOf(a) + widthOf(b)) / 2 && Math.abs(a.y - b.y) * scale < height;
    points.forEach((point) => kept.some((other) => clash(point, other)) || kept.push(point));
    return kept;
  }

  // Every mode by its frequency and damping.
  function plane({ modes: listed, levels, chosen }, box) {
    const modes = listed.filter((mode) => mode.current || mode.id === chosen.id);
    const each = (value) => modes.map(value);
    const [low, high] = [
      Math.max(Math.min(levels.criticalPct, ...each((m) => m.damping)), -10) - 2.5,
      Math.min(Math.max(levels.alertPct + 3, ...each((m) => m.damping)), 20) + 3,
    ];
    const y = (mode) => Math.min(Math.max(mode.damping, low + 1), high - 1);
    const fastest = 1.3 * Math.max(1, ...each((m) => m.frequency));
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
          textfont: { color: colour("ink"), shadow: halo() }, hoverinfo: "text",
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
    const spacing = Math.sqrt((box.width * box.height) / nodes.length) * (mapped ? 0.75 : 1);
    const size = Math.min(Math.max(spacing * (spacing > 32 ? 0.26 : 0.42), 5), 19);
    const [letters, longest] = [Math.min(Math.floor(spacing / 8), 28), Math.max(...nodes.map((n) => n.name.length))];
    const side = spacing > 72 ? 30 + 3.6 * Math.min(longest, letters) : 16;
    const scale = mapped && measureMap(nodes, box.width - 2 * side, box.height - 72);
    const widthOf = (n) => (spacing > 72 ? 8 * Math.max(Math.min(n.name.length, letters), 6) : 28);
    const labelled = new Set(mapped && spacing > 32 ? keepApart(nodes, scale, widthOf, spacing > 72 ? 34 : 13) : nodes);
    const label = (n) => {
      if (!labelled.has(n)) return "";
      return spacing > 72 ? shorten(n.name, letters) + (n.reading && `<br><b>${n.reading}</b>`) : n.reading.replace("%", "");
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
        ...(spacing > 32 && { mode: "markers+text", text: own.map(label), textposition: "bottom center" }),
        textfont: spacing > 72
          ? { color: colour(open ? "muted" : "ink"), size: 12.5, shadow: halo() }
          : { color: colour("ink"), size: 10 },
        // The page words the hover, so that a large graph is drawn again only when a mark changes.
        hoverinfo: "none", customdata: own.map((n) => n.name),
      });
    };
    const sites = [...new Set(nodes.map((n) => n.site))];
    const siteName = (site) => {
      const own = nodes.filter((n) => n.site === site);
      const middle = (key) => own.reduce((sum, n) => sum + n[key], 0) / own.length;
      const place = spacing > 72 && own.length > 2
        ? { y: middle("y") }
        : { y: Math.max(...own.map((n) => n.y)), yanchor: "bottom", yshift: size / 2 };
      return { text: plain(site), x: middle("x"), showarrow: false, font: { color: colour("measured"), size: 13, weight: 600 }, ...place };
    };
    const named = sites.length > 1 && sites.length <= 12;
    return {
      data: [
        lines(edges, { color: colour("rule"), width: spacing > 32 ? 1.6 : 0.8 }),
        lines(links, { color: colour("measured"), width: 1.6, dash: "dot" }),
        ...Object.keys(MARKS).map(ofState),
        marks(nodes.filter((n) => n.faulty), { symbol: "square-open", size: size * 1.3, color: colour("ink") }, { hoverinfo: "skip" }),
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: side, r: side, t: named && spacing <= 72 ? 26 : 14, b: spacing > 72 ? 46 : spacing > 32 ? 32 : 12 },
        annotations: named ? sites.map(siteName) : [],
        xaxis: span(nodes.map((n) => n.x)),
        yaxis: { ...span(nodes.map((n) => n.y)), ...(mapped && { scaleanchor: "x" }) },
      }),
    };
  }

  // One strip for each signal, each with its own scale.
  function signals({ clock, traces }) {
    const strip = 1 / traces.length;
    const top = (nth) => 1 - nth * strip - 0.09;
    const key = (nth) => (nth ? nth + 1 : "");
    // A strip has room for two ticks, so they are its lowest and its highest value.
    const axes = traces.map(({ y }, nth) => {
      const values = y.filter((value) => value !== null);
      const tickvals = values.length ? [Math.min(...values), Math.max(...values)] : [];
      const digits = Math.min(Math.max(1 - Math.floor(Math.log10(tickvals[1] - tickvals[0] || 1)), 0), 4);
      const domain = [Math.max(1 - (nth + 1) * strip, 0) + 0.03, top(nth)];
      return [`yaxis${key(nth)}`, axis({ domain, tickvals, tickformat: `.${digits}f`, fixedrange: true })];
    });
    return {
      data: traces.map(({ t, y }, nth) => ({
        x: times(clock, t), y, yaxis: `y${key(nth)}`, mode: "lines", hoverinfo: "skip",
        line: { color: colour(nth ? "measured" : "fitted"), width: 1.4 },
      })),
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: 62, r: 34, t: 0, b: 22 },
        xaxis: clockAxis(clock, { anchor: `y${key(traces.length - 1)}` }), ...Object.fromEntries(axes),
        annotations: traces.map(({ label, unit }, nth) => ({
          text: `${shorten(label, 48)}, ${plain(unit)}`, font: { color: colour("ink") }, showarrow: false, borderpad: 0,
          xref: "paper", x: 0, xanchor: "left", yref: "paper", y: top(nth), yanchor: "bottom",
        })),
      }),
    };
  }

  // The peak is the alarm's, so the rough estimates from before it was raised are drawn apart.
  function size({ clock, raised, onset, t, run, y, unit, peak }) {
    const broken = (values) => values.flatMap((value, i) => (i && run[i] !== run[i - 1] ? [null, value] : [value]));
    const [x, line] = [times(clock, t), { color: colour("fitted"), width: 2 }];
    const most = Math.max(peak ?? 0, ...y);
    const during = (inside) => broken(y.map((value, i) => (inside(t[i]) ? value : null)));
    const across = { xref: "paper", x0: Math.min(raised / (clock.end - clock.start), 0.9), x1: 1, y0: peak, y1: peak };
    return {
      data: [
        { x: broken(x), y: during((s) => s >= raised), mode: "lines", line, hoverinfo: "skip" },
        { x: broken(x), y: during((s) => s <= raised), mode: "lines", line: { color: colour("measured"), width: 1 }, hoverinfo: "skip" },
        { x: x.slice(-1), y: y.slice(-1), mode: "markers", marker: { color: line.color, size: 8 }, cliponaxis: false, hoverinfo: "skip" },
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: 54, r: 34, t: 4, b: 22 }, xaxis: clockAxis(clock),
        yaxis: titled(`± ${plain(unit)}`, { range: [0, 1.22 * most], nticks: 6, exponentformat: "none" }),
        shapes: [
          ...(peak ? [{ type: "line", ...across, line: { color: colour("muted"), width: 1, dash: "dot" } }] : []),
          ...modewatch.markOnset(clock, onset),
        ],
        annotations: peak ? [{ text: "peak in alarm", xref: "paper", x: 1, xanchor: "right", y: peak, yanchor: "bottom", yshift: 2, showarrow: false }] : [],
      }),
    };
  }

  function spectrogram(data) {
    const figure = modewatch.kinds.spectrogram(data, data.clock);
    Object.assign(figure.data[0], { showscale: false, hoverinfo: "skip", hovertemplate: null });
    Object.assign(figure.layout, { dragmode: false, margin: { l: 48, r: 34, t: 4, b: 22 }, xaxis: clockAxis(data.clock) });
    figure.layout.yaxis.title.text = "Hz";
    return figure;
  }

  function bands(data) {
    const figure = modewatch.kinds.levels(data, data.clock);
    Object.assign(figure.layout, { showlegend: false, dragmode: false, margin: { l: 52, r: 34, t: 4, b: 22 }, xaxis: clockAxis(data.clock) });
    Object.assign(figure.layout.yaxis, { title: null, fixedrange: true });
    // Each line ends in the mark that it has in the key.
    figure.data.push(...figure.data.map(({ x, y, line: { color } }, nth) =>
      ({ x: x.slice(-1), y: y.slice(-1), mode: "markers", cliponaxis: false, marker: { color, size: 8, symbol: SYMBOLS[data.lines[nth].order] }, hoverinfo: "skip" })));
    return figure;
  }

  // A mark's area is its amplitude. The source and the largest have labels, where there is room.
  function map(places, box) {
    const margin = { l: 48, r: 48, t: 18, b: 38 };
    const scale = measureMap(places, box.width - margin.l - margin.r, box.height - margin.t - margin.b);
    const largest = Math.min(Math.max(0.38 * Math.sqrt((box.width * box.height) / places.length), 5), 24);
    const marks = (some, marker) => ({
      x: some.map((p) => p.x), y: some.map((p) => p.y), mode: "markers", cliponaxis: false, marker: { line: { width: 0 }, ...marker },
      hoverinfo: "text", hovertext: some.map((p) => plain(p.name)),
    });
    const oscillating = (opposed) => {
      const own = places.filter((p) => p.share && p.opposed === opposed);
      const sizes = own.map((p) => Math.max(largest * Math.sqrt(p.share) * (opposed ? 0.89 : 1), 2));
      return marks(own, { size: sizes, color: colour(opposed ? "opposed" : "fitted"), symbol: opposed ? "square" : "circle", opacity: 0.85 });
    };
    // In a large fleet only the largest amplitudes are known, and a dot must not pass for a still place.
    const under = places.find((p) => p.under)?.under;
    const key = under ? [{ text: `dots: under ${plain(under)}`, xref: "paper", x: 0.5, yref: "paper", y: 1, yanchor: "bottom", showarrow: false }] : [];
    const sources = places.filter((p) => p.source);
    const ranked = places.filter((p) => !p.source && (p.share || places.length <= 12)).sort((a, b) => b.share - a.share);
    const words = (p) => p.unit ?? ({ at: "source", beyond: "source beyond" })[p.source] ?? p.name;
    const named = keepApart([...sources, ...ranked.slice(0, places.length > 12 ? 2 : 4)], scale, (p) => 7.5 * Math.min(words(p).length, 13) + 6, 30);
    const byName = new Map(places.map((p) => [p.name, p]));
    const lines = places.flatMap((from) => (from.lines ?? []).map(({ to, energy }) => ({ from, to: byName.get(to), energy })));
    const along = (key) => lines.flatMap(({ from, to }) => [from[key], to[key], null]);
    // An arrow ends short of its mark, and is as thick as its share of the energy.
    const arrow = ({ from, to, energy }) => ({
      ax: from.x, ay: from.y, axref: "x", ayref: "y", x: from.x + 0.65 * (to.x - from.x), y: from.y + 0.65 * (to.y - from.y),
      text: "", arrowhead: 2, arrowwidth: 1.4 + 1.4 * energy, arrowcolor: colour("ink"),
    });
    return {
      data: [
        { x: along("x"), y: along("y"), mode: "lines", hoverinfo: "skip", line: { color: colour("measured"), width: 1 } },
        marks(places.filter((p) => !p.share && p.watched), { size: Math.min(largest / 2.5, 6), color: colour("measured") }),
        oscillating(false), oscillating(true),
        marks(places.filter((p) => !p.watched), { size: Math.min(largest, 10), symbol: "x", color: colour("unknown") }),
        marks(sources, { size: largest + 9, symbol: "circle-open", color: colour("ink"), line: { width: 2.5 } }),
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin,
        xaxis: span(places.map((p) => p.x)), yaxis: { ...span(places.map((p) => p.y)), scaleanchor: "x" },
        annotations: [...key, ...lines.filter(({ energy }) => energy).map(arrow), ...named.map((p) => ({
          x: p.x, y: p.y, text: shorten(words(p), p.source ? 13 : 11), showarrow: false, yanchor: "top", yshift: -largest / 2 - (p.source ? 5 : 0),
          font: { color: colour("ink"), weight: p.source ? 700 : 400, size: 11, shadow: halo() },
        }))],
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
    Object.assign(figure.layout, { showlegend: false, dragmode: false, margin: { l: 62, r: 88, t: 6, b: 22 } });
    Object.assign(xaxis, { nticks: 4 });
    Object.assign(yaxis, titled("Damping, %", { domain: [0.36, 1] }));
    Object.assign(yaxis2, titled("Hz", { domain: [0, 0.28], nticks: 3 }));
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
    const entry = ([key, value]) => {
      if (key === "size" && Array.isArray(value)) return [key, value.map((size) => size * scale)];
      return [key, LENGTHS.has(key) && typeof value === "number" ? value * scale : enlarge(value, scale)];
    };
    return Object.fromEntries(Object.entries(part).map(entry));
  }

  const KINDS = { signals, size, spectrogram, bands, map, plane, graph, trend, compass };
  const shown = new WeakMap();

  /** Draws a figure unless it is there already. With no data it empties the element.
   * `kind` is one of KINDS, or a function like them. */
  async function draw(element, kind, data, listeners = {}) {
    if (!data || !element.offsetParent) {
      if (shown.delete(element)) Plotly.purge(element);
      return element.replaceChildren();
    }
    const scale = parseFloat(getComputedStyle(document.documentElement).fontSize) / 13;
    const { clientWidth: width, clientHeight: height } = element;
    const figure = enlarge((KINDS[kind] ?? kind)(data, { width: width / scale, height: height / scale }), scale);
    Object.assign(figure.layout, { width, height, hoverlabel: { font: { size: 13 * scale } } });
    const text = JSON.stringify(figure);
    if (shown.get(element) === text) return;
    await modewatch.show(element, figure);
    if (!shown.has(element)) Object.entries(listeners).forEach(([event, listener]) => element.on(event, listener));
    shown.set(element, text);
    await new Promise((resume) => setTimeout(resume, 30)); // keys and alarms get their turn between charts
  }

  return { draw, shorten };
})();
