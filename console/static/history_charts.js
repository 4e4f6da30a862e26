/* The History view's figures. Their times are seconds on the data's clock, and dates are in UTC.
 *
 * None has a legend, which could cover it on a phone. Lanes and levels are named where they lie.
 */
"use strict";

const historyCharts = (() => {
  const { axis, colour, layout, plain, titled, zones } = modewatch.parts;
  const { formatCount, formatDuration, formatHz, formatMoment, formatNumber, formatPeriod, formatStamp } = historyParts;
  const PRIORITIES = { high: ["critical", "star"], medium: ["alarm", "diamond"], low: ["alert", "triangle-up"] };
  const NARROW = 520; // pixels
  const LEAST_WIDTH = 4; // pixels of a lapse, however short it was. A shorter line gets marks.
  const LABELS_APART = { ticks: "outside", ticklen: 4, tickcolor: "rgba(0,0,0,0)" };

  const marginOf = (box, more) => ({ ...(box.width < NARROW ? { l: 54, r: 22 } : { l: 100, r: 92 }), t: 8, ...more });
  const innerWidth = (box) => box.width - marginOf(box).l - marginOf(box).r;
  const leastSeconds = (clock, box) => (LEAST_WIDTH * (clock.end - clock.start)) / innerWidth(box);
  const place = (clock, t) => (clock.dated && t !== null ? formatStamp(t) : t);
  const within = (clock, t) => Math.min(Math.max(t, clock.start), clock.end);

  // Dragging along it chooses a period, unless the pointer is a finger.
  function frame(clock, box, more) {
    const form = clock.dated ? { type: "date", hoverformat: "%Y-%m-%d %H:%M UTC" } : { type: "linear", ticksuffix: " s", tickformat: "d" };
    return layout({
      showlegend: false, margin: marginOf(box, { b: clock.dated ? 38 : 24 }), dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: axis({
        ...form, range: [place(clock, clock.start), place(clock, clock.end)], nticks: Math.max(Math.floor(innerWidth(box) / 80), 3),
        tickangle: 0, showline: true, ticks: "outside", ticklen: 4, linecolor: colour("rule"), tickcolor: colour("rule"),
      }),
      ...more,
    });
  }

  // One trace of boxes from `low` to `high`. Lapses that would touch on the screen become one box.
  function boxLapses(lapses, clock, box, reach) {
    const [least, boxes] = [leastSeconds(clock, box), []];
    for (const lapse of lapses) {
      const start = Math.min(lapse.start, clock.end - least);
      const [end, [low, high], last] = [Math.max(lapse.end, start + least), reach(lapse), boxes.at(-1)];
      if (last && start <= last.end && last.low === low) last.end = end;
      else boxes.push({ start, end, low, high });
    }
    return {
      x: boxes.flatMap(({ start, end }) => [start, start, end, end, start, null].map((t) => place(clock, t))),
      y: boxes.flatMap(({ low, high }) => [low, high, high, low, low, null]),
      mode: "lines", fill: "toself", hoverinfo: "skip",
    };
  }

  const isUnbroken = ({ start, end, seconds }) => seconds >= end - start;
  const hatch = (tone, shape, solidity) => ({ shape, fgcolor: colour(tone), bgcolor: colour(`${tone}-wash`), size: 7, solidity, fgopacity: 1 });

  function markEvents(marks, clock, heightOf, more) {
    const words = ({ first, count }) => [
      `${formatMoment(clock, first.start)}, ${first.priority} priority`, plain(`${formatHz(first.frequency_hz)} ${first.place && `at ${first.place}`}`),
      count > 1 && `and ${formatCount(count - 1, "other")}`,
    ].filter(Boolean).join("<br>");
    return Object.entries(PRIORITIES).reverse().flatMap(([priority, [tone, symbol]]) => {
      const own = marks.filter(({ first }) => first.priority === priority);
      const at = (t) => place(clock, within(clock, t));
      const [y, color] = [heightOf(priority), colour(tone)];
      const long = own.filter(({ first, end }) => end - first.start > (clock.end - clock.start) / 300);
      return [
        { x: long.flatMap(({ first, end }) => [at(first.start), at(end), null]), y: long.flatMap(() => [y, y, null]), mode: "lines", line: { color, width: 3 }, hoverinfo: "skip" },
        {
          x: own.map(({ first }) => at(first.start)), y: own.map(() => y), customdata: own.map(({ first }) => JSON.stringify(first)), text: own.map(words),
          mode: "markers", marker: { symbol, color, size: 11, line: { color: colour("paper"), width: 0.5 } }, hoverinfo: "text", cliponaxis: false,
        },
      ].filter(({ x }) => x.length).map((trace) => ({ ...trace, ...more }));
    });
  }

  // A lapse that is only a part of its time is half as tall.
  function timeline({ clock, unwatched, partly, events }, box) {
    const lanes = ["Not watched", "Partly watched", "High priority", "Medium priority", "Low priority"];
    const narrow = box.width < NARROW;
    const lane = (lapses, y, tone, shape) => [
      {
        ...boxLapses(lapses, clock, box, (lapse) => [-1, 1].map((side) => y + side * (narrow ? 0.22 : 0.4) * (isUnbroken(lapse) ? 1 : 0.5))),
        line: { color: colour(tone), width: 1.5 }, fillpattern: hatch(tone, shape, 0.5),
      },
      {
        x: lapses.map(({ start, end }) => place(clock, (start + end) / 2)), y: lapses.map(() => y), mode: "lines", line: { width: 0 }, hoverinfo: "text",
        text: lapses.map(({ start, end, seconds }) => `${lanes[y]} for ${formatDuration(seconds)}<br>${formatPeriod(clock, start, end)}`),
      },
    ];
    const label = (text, y) => ({ text, y, xref: "paper", x: 0, xanchor: "left", yanchor: "bottom", yshift: 4, showarrow: false });
    return {
      data: [
        ...lane(unwatched, 0, "unknown", "/"), ...lane(partly, 1, "alert", "\\"),
        ...markEvents(events, clock, (priority) => 2 + Object.keys(PRIORITIES).indexOf(priority)),
      ],
      layout: frame(clock, box, {
        yaxis: axis({ range: [4.5, narrow ? -0.75 : -0.5], fixedrange: true, tickvals: [0, 1, 2, 3, 4], ticktext: lanes, showticklabels: !narrow, gridcolor: colour("rule"), ...LABELS_APART }),
        annotations: narrow ? lanes.map(label) : [],
      }),
    };
  }

  // The indices of each part of a line between its gaps.
  function listRuns(y) {
    const runs = [[]];
    y.forEach((value, i) => (value === null ? runs.push([]) : runs.at(-1).push(i)));
    return runs.filter((run) => run.length);
  }

  /** Draws `y` against time, with a band if it has `std`, and a thin line if it has an `extreme`. */
  function series({ clock, unwatched, t, y, std, extreme, unit, events = [], scale }, box) {
    const [x, runs, color, thin] = [t.map((own) => place(clock, own)), listRuns(y), colour("fitted"), colour("ink")];
    const round = (out, back) => runs.filter((run) => run.length > 1).flatMap((run) => [...run.map(out), ...run.toReversed().map(back), null]);
    const short = runs.filter((run) => t[run.at(-1)] - t[run[0]] < leastSeconds(clock, box));
    const marked = short.map((run) => run.reduce((a, b) => (y[b] < y[a] ? b : a)));
    const pick = (values) => marked.map((i) => values[i]);
    const text = y.map((value, i) => value === null ? "" : [
      `${formatNumber(value, std ? 4 : 6)}${std ? ` ± ${formatNumber(std[i], 2)}` : ""} ${plain(unit)}`,
      extreme && extreme.y[i] !== null && `${extreme.name} ${formatNumber(extreme.y[i])}`,
    ].filter(Boolean).join(", "));
    const lapses = boxLapses(unwatched.filter(isUnbroken), clock, box, () => [0, 1]);
    const traces = [
      std && { x: round((i) => x[i], (i) => x[i]), y: round((i) => y[i] + std[i], (i) => y[i] - std[i]), mode: "none", fill: "toself", fillcolor: `${color}50` },
      extreme && { x, y: extreme.y, mode: "lines", line: { color: thin, width: 0.7 }, opacity: 0.7 },
      extreme && { x: pick(x), y: pick(extreme.y), mode: "markers", marker: { color: thin, size: 3 } },
      {
        x: pick(x), y: pick(y), mode: "markers", marker: { color, size: 7 }, cliponaxis: false,
        error_y: std && { array: pick(std), color: `${color}80`, thickness: 1, width: 0 },
      },
      { x, y, text, mode: "lines", line: { color, width: 1.6 }, hoverinfo: "x+text" },
      { ...lapses, yaxis: "y2", line: { width: 0 }, fillpattern: { ...hatch("unknown", "/", 0.15), bgcolor: `${colour("unknown")}30` }, opacity: 0.7 },
      ...markEvents(events, clock, () => 0.93, { yaxis: "y2" }),
    ];
    return {
      data: traces.filter((trace) => trace?.x.length).map((trace) => ({ hoverinfo: "skip", ...trace })),
      layout: frame(clock, box, {
        yaxis: titled(plain(unit), { nticks: 6, exponentformat: "none", automargin: true, fixedrange: true, ...LABELS_APART, ...scale }),
        yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      }),
    };
  }

  // The levels are always in view, and so is the lowest estimate.
  function damping({ levels, ...line }, box) {
    const known = (values) => values.filter((value) => value !== null);
    const low = Math.min(levels.criticalPct, ...known(line.extreme.y).map((pct) => pct - 0.5));
    const high = 1.2 * Math.max(levels.alertPct + 1, ...known(line.y));
    const figure = series({ ...line, scale: { range: [low, high] } }, box);
    const { shapes, annotations: [alert, alarm] } = zones(levels);
    const names = [{ ...alert, yanchor: "bottom", yshift: -7 }, { ...alarm, yanchor: "top", yshift: 7 }];
    figure.layout.yaxis.title.text = "Damping, %";
    shapes.filter(({ type }) => type === "line").forEach((level) => (level.layer = "above"));
    Object.assign(figure.layout, { shapes, annotations: box.width < NARROW ? [] : names });
    return figure;
  }

  // The slopes of the interval turn about the middle of the points, where the line is known best.
  function study({ points, intercept_pct: intercept, slope, slope_low: low, slope_high: high, signal, unit, clock }, box) {
    const [xs, ys] = [points.map((p) => p.signal_mean), points.map((p) => p.damping_ratio_pct)];
    const [left, right] = [Math.min(...xs), Math.max(...xs)];
    const middle = xs.reduce((sum, x) => sum + x) / xs.length;
    const at = (x, own) => intercept + slope * middle + own * (x - middle);
    // Of points that would hide one another, one is drawn.
    const height = Math.max(...ys) - Math.min(...ys) || 1;
    const cell = (p) => `${Math.round((160 * p.signal_mean) / (right - left))} ${Math.round((60 * p.damping_ratio_pct) / height)}`;
    const apart = [...new Map(points.map((p) => [cell(p), p])).values()];
    const color = colour("fitted");
    return {
      data: [
        {
          x: apart.map((p) => p.signal_mean), y: apart.map((p) => p.damping_ratio_pct), text: apart.map((p) => formatMoment(clock, p.time)),
          mode: "markers", marker: { color: colour("measured"), size: apart.length > box.width / 4 ? 3.5 : 6 }, hovertemplate: "%{text}<br>%{y:.1f}% at %{x:.4~r}<extra></extra>",
        },
        {
          x: [left, right, right, left], y: [at(left, low), at(right, low), at(right, high), at(left, high)],
          mode: "lines", line: { color, width: 0.8, dash: "dot" }, fill: "toself", fillcolor: `${color}40`, hoverinfo: "skip",
        },
        { x: [left, right], y: [at(left, slope), at(right, slope)], mode: "lines", line: { color, width: 2 }, hoverinfo: "skip" },
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: marginOf(box, { b: 48 }),
        xaxis: titled(`Mean of ${figures.shorten(signal)}, ${plain(unit)}`, { nticks: Math.max(Math.floor(innerWidth(box) / 70), 5), tickangle: 0, exponentformat: "none" }),
        yaxis: titled("Damping ratio, %", LABELS_APART),
      }),
    };
  }

  function comparison(rows, box) {
    const each = (value) => rows.map(value);
    const reach = 1.1 * Math.max(...rows.flatMap((row) => [-row.change_low_pct, row.change_high_pct]));
    return {
      data: [{
        x: each((row) => row.change_pct), y: each((_, nth) => nth), mode: "markers", hovertemplate: "%{x:+.1f} points<extra></extra>",
        marker: { color: colour("fitted"), size: 10, line: { width: 1.5 }, symbol: each((row) => (row.differs ? "circle" : "circle-open")) },
        error_x: {
          array: each((row) => row.change_high_pct - row.change_pct), arrayminus: each((row) => row.change_pct - row.change_low_pct),
          color: colour("fitted"), thickness: 1.5, width: 4,
        },
      }],
      layout: layout({
        showlegend: false, dragmode: false, margin: marginOf(box, { l: 100, b: 48 }),
        xaxis: titled("Change of damping, in points", { range: [-reach, reach], nticks: 7, tickangle: 0, zeroline: true, zerolinecolor: colour("muted") }),
        yaxis: axis({ range: [rows.length - 0.5, -0.5], tickvals: each((_, nth) => nth), ticktext: each((row) => figures.shorten(row.mode, 13)), ...LABELS_APART }),
      }),
    };
  }

  return { comparison, damping, series, study, timeline };
})();
