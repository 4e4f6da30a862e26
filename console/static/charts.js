/* modewatch's charts, on plotly.js.
 *
 * Each kind of chart is a function from plain data and a clock to a plotly figure. A clock is
 * {start, end, dated, offset, zone}, and times in the data are seconds after its start. With no
 * offset and zone, dates are in UTC.
 */
"use strict";

const modewatch = (() => {
  const look = getComputedStyle(document.documentElement);
  const colour = (name) => look.getPropertyValue(`--${name}`).trim();
  const faint = (name) => `${colour(name)}2e`;
  const SYMBOLS = ["circle", "square", "diamond", "triangle-up"];
  // Each level of a timeline has a name, a colour and a hatching.
  const LEVELS = {
    healthy: ["No alarm", "healthy", ""],
    assessing: ["Assessing", "assessing", "-"],
    unknown: ["Unknown", "unknown", "/"],
    low: ["Low priority", "alert", "."],
    medium: ["Medium priority", "alarm", "|"],
    high: ["High priority", "critical", "x"],
  };

  // Plotly reads labels as a subset of HTML, links included.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

  // Dates go to plotly as text with no zone, so that the reader's own zone cannot shift them.
  const at = (clock, t) =>
    clock.dated ? new Date((clock.start + (clock.offset ?? 0) + t) * 1000).toISOString().slice(0, -1) : clock.start + t;
  const times = (clock, ts) => ts.map((t) => at(clock, t));

  const axis = (more) => ({ gridcolor: colour("wash"), zeroline: false, automargin: false, ticklabelstandoff: 4, ...more });
  const titled = (text, more) => axis({ title: { text, font: { size: 12 }, standoff: 12 }, ...more });

  function timeAxis(clock, span = [0, clock.end - clock.start]) {
    const form = clock.dated
      ? { type: "date", tickformat: "%H:%M:%S", hoverformat: `%Y-%m-%d %H:%M:%S.%L ${clock.zone ?? "UTC"}`, nticks: 8,
          tickformatstops: [{ dtickrange: [null, 999], value: "%M:%S.%L" }] }
      : { type: "linear", ticksuffix: " s", tickformat: "~f", hoverformat: ".2f" };
    return axis({ range: times(clock, span), showline: true, linecolor: colour("rule"), tickangle: 0, ...form });
  }

  const layout = (more) => ({
    font: { family: look.fontFamily, size: 11.5, color: colour("muted") },
    margin: { l: 84, r: 24, t: 28, b: 24 },
    paper_bgcolor: colour("paper"),
    plot_bgcolor: colour("paper"),
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "closest",
    ...more,
  });

  const band = (x, y, fillcolor) =>
    ({ type: "rect", layer: "below", line: { width: 0 }, fillcolor, ...x, ...y });

  /** Returns the shapes that mark an oscillation's onset, if that is known and in view. */
  function markOnset(clock, onset) {
    if (!(onset > 0)) return [];
    const x = at(clock, onset);
    const label = { text: "onset", textposition: "start", textangle: 0, xanchor: "right", yanchor: "bottom", font: { size: 12, color: colour("muted") } };
    return [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: colour("muted"), width: 1, dash: "dash" }, label }];
  }

  function signal(data, clock) {
    const line = (series, name, tone, width) => ({
      x: times(clock, series.t), y: series.y, name, mode: "lines",
      line: { color: colour(tone), width, simplify: false },
    });
    // Under a good fit a thin line would vanish.
    const measured = line(data.measured, "Measured", "measured", data.fitted ? 4 : 0.8);
    const traces = [{ ...measured, opacity: data.fitted ? 0.55 : 1 }];
    if (data.fitted) traces.push(line(data.fitted, "Fitted", "fitted", 1.5));
    if (data.upper) {
      traces.push(line(data.upper, "Envelope", "fitted", 1.5), line(data.lower, "Envelope", "fitted", 1.5));
    }
    if (data.offScale) {
      const level = data.measured.y.find((y) => y !== null);
      traces.push({
        x: times(clock, data.offScale.t), y: data.offScale.y.map((y) => (y > level ? 0.97 : 0.03)),
        text: data.offScale.y.map((y) => `Off the scale: ${+y.toPrecision(6)}`), hoverinfo: "x+text",
        yaxis: "y2", mode: "markers", marker: { symbol: "x-thin", size: 6, line: { width: 1.2, color: colour("ink") } },
      });
    }
    const [x0, x1] = times(clock, data.marked ?? []);
    return {
      data: traces,
      layout: layout({
        showlegend: false,
        margin: { l: data.span ? 64 : 84, r: 24, t: 4, b: 24 },
        xaxis: timeAxis(clock, data.span),
        yaxis: titled(plain(data.unit ?? ""), { nticks: 5, exponentformat: "none" }),
        yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
        shapes: [
          ...(data.marked ? [band({ x0, x1 }, { yref: "paper", y0: 0, y1: 1 }, faint("measured"))] : []),
          ...markOnset(clock, data.onset),
        ],
      }),
    };
  }

  // One mode's line and its band of uncertainty, broken between runs.
  function estimate(mode, order, field, yaxis, clock, span) {
    const [x, y, std] = [times(clock, mode.t), mode[field], mode[`${field}Std`]];
    const runs = new Map(mode.run.map((run) => [run, []]));
    mode.run.forEach((run, i) => runs.get(run).push(i));
    const broken = (points) => [...runs.values()].flatMap((run) => [...points(run), null]);
    const ring = (run, out, back) => [...run.map(out), ...[...run].reverse().map(back)];
    const each = (value) => broken((run) => run.map(value));
    const alone = (i) => runs.get(mode.run[i]).length === 1;
    const every = Math.ceil((span[1] - span[0]) / 40);
    const marked = (i) => alone(i) || !i || Math.floor(mode.t[i] / every) > Math.floor(mode.t[i - 1] / every);
    const color = colour(`mode-${order}`);
    const unit = field === "damping" ? "%" : " Hz";
    const shared = { yaxis, legendgroup: `mode-${order}`, showlegend: false };
    return [
      {
        ...shared, mode: "none", fill: "toself", fillcolor: faint(`mode-${order}`), hoverinfo: "skip",
        x: broken((run) => ring(run, (i) => x[i], (i) => x[i])),
        y: broken((run) => ring(run, (i) => y[i] + std[i], (i) => y[i] - std[i])),
      },
      {
        ...shared, mode: "lines", line: { color, width: 1.8 }, hoverinfo: "x+text",
        x: each((i) => x[i]), y: each((i) => y[i]), text: each((i) => `${y[i]} ± ${std[i]}${unit}`),
      },
      {
        ...shared, name: plain(mode.label), showlegend: yaxis === "y", legendrank: order + 1,
        mode: "markers", marker: { symbol: SYMBOLS[order], color, size: 7 }, hoverinfo: "skip",
        x: each((i) => x[i]), y: each((i) => (marked(i) ? y[i] : null)),
        error_y: { array: each((i) => (alone(i) ? std[i] : null)), color, thickness: 1, width: 3 },
      },
    ];
  }

  // The levels of damping across a chart of damping, named in its right margin.
  function zones({ alertPct, alarmPct, criticalPct }) {
    const across = { xref: "paper", x0: 0, x1: 1 };
    const levels = [["alert", alertPct, alarmPct, "dot"], ["alarm", alarmPct, criticalPct, "dash"], ["critical", criticalPct, -100, "solid"]];
    const names = { alert: `poor ${alertPct}%`, alarm: `very poor ${alarmPct}%`, critical: "growing" };
    return {
      shapes: levels.flatMap(([level, y, floor, dash]) => [
        { ...band(across, { y0: floor, y1: y }, colour(`${level}-wash`)), opacity: 0.45 },
        { type: "line", layer: "between", ...across, y0: y, y1: y, line: { color: colour(level), width: 1, dash } },
      ]),
      annotations: levels.map(([level, y]) => ({
        text: names[level], font: { color: colour(level) },
        xref: "paper", x: 1, xanchor: "left", xshift: 4, y, showarrow: false,
      })),
    };
  }

  function trends(data, clock) {
    const { modes, others, span, alertPct, criticalPct } = data;
    const panes = [["damping", "y"], ["frequency", "y2"]];
    const traces = panes.flatMap(([field, yaxis]) => [
      {
        x: times(clock, others.t), y: others[field], yaxis, name: "Lesser modes", mode: "markers",
        legendgroup: "others", legendrank: 2000, showlegend: yaxis === "y",
        marker: { size: 3, color: colour("measured"), opacity: 0.55 },
      },
      ...modes.map((mode, order) => estimate(mode, order, field, yaxis, clock, span)).reverse().flat(),
    ]);

    // The scales follow the main modes, and a wild estimate may not squeeze the levels together.
    const damping = modes.flatMap((mode) => mode.damping);
    const low = Math.max(Math.min(criticalPct, ...damping), -10) - 1.5;
    const high = Math.max(Math.min(Math.max(...damping), 20), alertPct) + 3;
    const frequency = modes.flatMap((mode) => mode.frequency);
    const [slow, fast] = [Math.min(...frequency), Math.max(...frequency)];
    const pad = Math.max(0.12 * (fast - slow), 0.02 * fast);

    return {
      data: traces,
      layout: layout({
        showlegend: true,
        margin: { l: 84, r: 92, t: 28, b: 24 },
        xaxis: { ...timeAxis(clock, span), anchor: "y2" },
        yaxis: titled("Damping ratio, %", { domain: [0.42, 1], range: [low, high] }),
        yaxis2: titled("Frequency, Hz", { domain: [0, 0.36], range: [Math.max(slow - pad, 0), fast + pad] }),
        ...zones(data),
      }),
    };
  }

  function compass({ arrows, order }) {
    const color = colour(`mode-${order}`);
    const spokes = (some, width, opacity) => [
      {
        type: "scatterpolar", mode: "lines", line: { color, width }, opacity, hoverinfo: "skip",
        r: some.flatMap((a) => [0, a.share, null]), theta: some.flatMap((a) => [a.phase, a.phase, null]),
      },
      {
        type: "scatterpolar", mode: "markers", opacity, hoverinfo: "text",
        marker: { color, size: 3 + 2 * width, symbol: SYMBOLS[order] },
        r: some.map((a) => a.share), theta: some.map((a) => a.phase),
        text: some.map((a) => `${plain(a.pmu)}, ${plain(a.channel)}<br>${plain(a.amount)} at ${a.phase}°`),
      },
    ];
    // Tips that lie close together share one label, set beside them.
    const listed = arrows.filter((a) => a.listed);
    const point = (a) => [Math.cos, Math.sin].map((f) => a.share * f((a.phase * Math.PI) / 180));
    const labels = [];
    for (const arrow of listed) {
      const [x, y] = point(arrow);
      const near = labels.find((label) => Math.hypot(label.x - x, label.y - y) < 0.28);
      if (near) near.ranks.push(arrow.rank);
      else labels.push({ x, y, arrow, ranks: [arrow.rank] });
    }
    const numbers = {
      type: "scatterpolar", mode: "text", hoverinfo: "skip", textfont: { color: colour("ink"), weight: 600, shadow: "auto" },
      r: labels.map((label) => label.arrow.share), theta: labels.map((label) => label.arrow.phase),
      text: labels.map(({ ranks, y }) => (y < -0.01 ? `<br><br>${ranks}` : `${ranks}<br><br> `)),
    };
    const grid = { gridcolor: colour("rule"), linecolor: colour("rule"), ticks: "" };
    return {
      data: [...spokes(arrows.filter((a) => !a.listed), 0.8, 0.4), ...spokes(listed, 2, 1), numbers],
      layout: layout({
        showlegend: false, dragmode: false, margin: { l: 36, r: 36, t: 26, b: 24 },
        polar: {
          bgcolor: colour("paper"),
          radialaxis: { ...grid, range: [0, 1.25], tickvals: [0.5, 1], showticklabels: false, showline: false },
          angularaxis: { ...grid, tickvals: [0, 90, 180, 270], ticktext: ["0°", "90°", "180°", "−90°"] },
        },
      }),
    };
  }

  function timeline({ rows }, clock) {
    const spans = rows.flatMap((row, y) => row.spans.map((span) => ({ ...span, y })));
    const traces = Object.entries(LEVELS).map(([level, [name, tone, shape]]) => {
      const own = spans.filter((span) => span.level === level);
      return {
        type: "bar", orientation: "h", name, width: 0.7, y: own.map((span) => span.y),
        base: own.map((span) => at(clock, span.start)),
        x: own.map((span) => (span.end - span.start) * (clock.dated ? 1000 : 1)),
        hovertext: own.map((span) => `${name} for ${span.end - span.start} s`), hoverinfo: "text",
        marker: {
          color: colour(`${tone}-wash`), line: { color: colour(tone), width: 1 },
          pattern: { shape, fgcolor: colour(tone), bgcolor: colour(`${tone}-wash`), size: 6, solidity: 0.3 },
        },
      };
    });
    return {
      data: traces,
      layout: layout({
        showlegend: true, barmode: "overlay", margin: { l: 84, r: 92, t: 36, b: 24 },
        xaxis: { ...timeAxis(clock), showgrid: true },
        yaxis: axis({
          range: [rows.length - 0.5, -0.5], fixedrange: true, showgrid: false,
          tickvals: rows.map((_, y) => y), ticktext: rows.map((row) => plain(row.label)),
        }),
      }),
    };
  }

  function coverage(data, clock) {
    const steps = (y, name, line) => ({ x: times(clock, data.t), y, name, mode: "lines", line: { shape: "hv", ...line } });
    const traces = [steps(data.present, "Samples present", { color: colour("measured"), width: 1.5 })];
    if (data.watched) traces.push(steps(data.watched, "PMUs watched", { color: colour("fitted"), width: 2, dash: "dot" }));
    return {
      data: traces,
      layout: layout({
        showlegend: true, margin: { l: 84, r: 92, t: 28, b: 24 }, xaxis: timeAxis(clock),
        yaxis: axis({ range: [-4, 106], dtick: 50, ticksuffix: "%", fixedrange: true }),
      }),
    };
  }

  // The levels are log10 of the amplitude.
  function spectrogram({ t, hz, levels, unit }, clock) {
    const powers = Array.from({ length: 19 }, (_, i) => i - 12);
    const ticks = powers.flatMap((power) => [1, 2, 5].map((digit) => +`${digit}e${power}`));
    return {
      data: [{
        type: "heatmap", x: times(clock, t), y: hz, z: levels, colorscale: "Viridis", hovertemplate: "%{x}, %{y:.3~r} Hz<extra></extra>",
        colorbar: { thickness: 10, outlinewidth: 0, x: 1, tickvals: powers, ticktext: powers.map((power) => `±${+`1e${power}`}`), title: { text: plain(unit) } },
      }],
      layout: layout({
        margin: { l: 84, r: 92, t: 8, b: 28, autoexpand: false }, xaxis: timeAxis(clock),
        yaxis: titled("Frequency, Hz", { type: "log", tickvals: ticks, ticktext: ticks.map(String), showgrid: false }),
      }),
    };
  }

  function levels({ lines, title, log }, clock) {
    const top = Math.log10(Math.max(1e-12, ...lines.flatMap(({ y }) => y)));
    return {
      data: lines.map(({ t, y, label, order }) => ({
        x: times(clock, t), y, name: plain(label), mode: t.length > 1 ? "lines" : "markers",
        line: { color: colour(`mode-${order}`), width: 1.6, dash: log ? ["solid", "dash", "dot", "dashdot"][order] : "solid" },
      })),
      layout: layout({
        showlegend: Boolean(log), margin: { l: 84, r: 92, t: log ? 28 : 6, b: 24 }, xaxis: timeAxis(clock),
        yaxis: titled(plain(title), { exponentformat: "none", ...(log ? { type: "log", dtick: 1, range: [top - 3.3, top + 0.2] } : { rangemode: "tozero" }) }),
      }),
    };
  }

  function energy({ lines, span }, clock) {
    const named = (order) => ({ color: colour(`mode-${order % 4}`), width: order ? 1.6 : 2.6, dash: ["solid", "dash", "dot"][order % 3] });
    const traces = lines.map(({ t, y, label, named: isNamed }, order) => ({
      x: times(clock, t), y, name: plain(label), mode: "lines", showlegend: isNamed, legendrank: order + 1,
      line: isNamed ? named(order) : { color: colour("measured"), width: 0.6 }, hoverlabel: { namelength: -1 },
    }));
    return {
      data: traces.reverse(),
      layout: layout({
        showlegend: true, xaxis: timeAxis(clock, span),
        yaxis: titled("Energy out of the bus, MW·rad", { exponentformat: "none", zeroline: true, zerolinecolor: colour("rule") }),
      }),
    };
  }

  const kinds = { signal, spectrogram, levels, energy, trends, compass, timeline, coverage };

  /** Shows a figure in an element, or brings the one that is there up to date. */
  function show(element, figure, options) {
    const config = { responsive: true, displayModeBar: false, showTips: false, doubleClick: "reset", ...options };
    return Plotly.react(element, { ...figure, config });
  }

  return { markOnset, show, kinds, parts: { SYMBOLS, axis, colour, layout, plain, timeAxis, times, titled, zones } };
})();
