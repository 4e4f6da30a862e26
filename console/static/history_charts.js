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
  const LEAST_LAPSE = 4; // pixels, however short it was
  const BAND_STDS = 2;

  const marginOf = (box, more) => ({ ...(box.width < NARROW ? { l: 54, r: 22 } : { l: 100, r: 92 }), t: 6, b: 36, ...more });
  const innerWidth = (box) => box.width - marginOf(box).l - marginOf(box).r;
  const place = (clock, t) => (clock.dated && t !== null ? formatStamp(t) : t);
  const within = (clock, t) => Math.min(Math.max(t, clock.start), clock.end);

  // Dragging along it chooses a period, unless the pointer is a finger.
  function frame(clock, box, more) {
    const form = clock.dated ? { type: "date", hoverformat: "%Y-%m-%d %H:%M UTC" } : { type: "linear", ticksuffix: " s", tickformat: "d" };
    return layout({
      showlegend: false, margin: marginOf(box, { b: clock.dated ? 36 : 22 }), dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: axis({
        ...form, range: [place(clock, clock.start), place(clock, clock.end)], nticks: Math.max(Math.floor(innerWidth(box) / 80), 3),
        tickangle: 0, showline: true, linecolor: colour("rule"),
      }),
      ...more,
    });
  }

  // One trace of boxes from `low` to `high`. Lapses that would touch on the screen become one box.
  function boxLapses(lapses, clock, box, reach) {
    const least = (LEAST_LAPSE * (clock.end - clock.start)) / innerWidth(box);
    const boxes = [];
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
        yaxis: axis({ range: [4.5, narrow ? -0.75 : -0.5], fixedrange: true, tickvals: [0, 1, 2, 3, 4], ticktext: lanes, showticklabels: !narrow }),
        annotations: narrow ? lanes.map(label) : [],
      }),
    };
  }

  // The outline of each run of a line's band.
  function outline(x, y, std) {
    const runs = [[]];
    y.forEach((value, i) => (value === null ? runs.push([]) : runs.at(-1).push(i)));
    const round = (out, back) => runs.filter((run) => run.length > 1).flatMap((run) => [...run.map(out), ...run.toReversed().map(back), null]);
    return { x: round((i) => x[i], (i) => x[i]), y: round((i) => y[i] + BAND_STDS * std[i], (i) => y[i] - BAND_STDS * std[i]) };
  }

  /** Draws `y` against time, with a band if it has `std`, and a thin line if it has an `extreme`. */
  function series({ clock, unwatched, t, y, std, extreme, unit, events = [], scale }, box) {
    const [x, color] = [t.map((own) => place(clock, own)), colour("fitted")];
    // A line cannot show a point that has no neighbour.
    const alone = y.flatMap((value, i) => (value !== null && (y[i - 1] ?? null) === null && (y[i + 1] ?? null) === null ? [i] : []));
    const pick = (values) => alone.map((i) => values[i]);
    const text = y.map((value, i) => value === null ? "" : [
      `${formatNumber(value, 4)}${std ? ` ± ${formatNumber(BAND_STDS * std[i], 2)}` : ""} ${plain(unit)}`,
      extreme && extreme.y[i] !== null && `${extreme.name} ${formatNumber(extreme.y[i])}`,
    ].filter(Boolean).join(", "));
    const lapses = boxLapses(unwatched.filter(isUnbroken), clock, box, () => [0, 1]);
    const thin = colour("ink");
    return {
      data: [
        { ...lapses, line: { width: 0 }, fillpattern: hatch("unknown", "/", 0.1) },
        ...[
          std && { ...outline(x, y, std), mode: "none", fill: "toself", fillcolor: `${color}40` },
          extreme && { x, y: extreme.y, mode: "lines", line: { color: thin, width: 0.7 }, opacity: 0.7 },
          extreme && { x: pick(x), y: pick(extreme.y), mode: "markers", marker: { color: thin, size: 3 } },
          {
            x: pick(x), y: pick(y), mode: "markers", marker: { color, size: 5 },
            error_y: std && { array: pick(std).map((own) => BAND_STDS * own), color: `${color}80`, thickness: 1, width: 0 },
          },
          { x, y, text, mode: "lines", line: { color, width: 1.6 }, hoverinfo: "x+text" },
        ].filter(Boolean).map((trace) => ({ hoverinfo: "skip", ...trace, yaxis: "y2" })),
        ...markEvents(events, clock, () => 0.93, { yaxis: "y3" }),
      ],
      layout: frame(clock, box, {
        yaxis: { range: [0, 1], visible: false, fixedrange: true },
        yaxis2: titled(plain(unit), { overlaying: "y", nticks: 5, exponentformat: "none", automargin: true, fixedrange: true, ...scale }),
        yaxis3: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      }),
    };
  }

  // The levels are always in view, and so is the lowest estimate.
  function damping({ levels, ...line }, box) {
    const known = (values) => values.filter((value) => value !== null);
    const low = Math.min(levels.criticalPct, ...known(line.extreme.y).map((pct) => pct - 0.5));
    const high = 1.25 * Math.max(levels.alertPct + 1, ...known(line.y));
    const figure = series({ ...line, scale: { range: [low, high] } }, box);
    const { shapes, annotations: [alert, alarm] } = zones(levels);
    const names = [{ ...alert, yanchor: "bottom", yshift: -5 }, { ...alarm, yanchor: "top", yshift: 5 }];
    const onScale = (some) => some.map((own) => ({ ...own, yref: "y2" }));
    Object.assign(figure.layout, { shapes: onScale(shapes), annotations: box.width < NARROW ? [] : onScale(names) });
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
          mode: "markers", marker: { color: colour("measured"), size: apart.length > 500 ? 3.5 : 6 }, hovertemplate: "%{text}<br>%{y:.1f}% at %{x:.4~r}<extra></extra>",
        },
        {
          x: [left, right, right, left], y: [at(left, low), at(right, low), at(right, high), at(left, high)],
          mode: "lines", line: { color, width: 0.8, dash: "dot" }, fill: "toself", fillcolor: `${color}40`, hoverinfo: "skip",
        },
        { x: [left, right], y: [at(left, slope), at(right, slope)], mode: "lines", line: { color, width: 2 }, hoverinfo: "skip" },
      ],
      layout: layout({
        showlegend: false, dragmode: false, margin: marginOf(box, { b: 48 }),
        xaxis: titled(`Mean of ${figures.shorten(signal)}, ${plain(unit)}`, { nticks: Math.floor(innerWidth(box) / 70), tickangle: 0, exponentformat: "none" }),
        yaxis: titled("Damping ratio, %"),
      }),
    };
  }

  function comparison(rows, box) {
    const each = (value) => rows.map(value);
    const reach = 1.1 * Math.max(...rows.flatMap((row) => [-row.change_low_pct, row.change_high_pct]));
    return {
      data: [{
        x: each((row) => row.change_pct), y: each((_, nth) => nth), mode: "markers", hovertemplate: "%{x:+.1f} points<extra></extra>",
        marker: { color: colour("fitted"), size: 10, symbol: each((row) => (row.differs ? "circle" : "circle-open")) },
        error_x: {
          array: each((row) => row.change_high_pct - row.change_pct), arrayminus: each((row) => row.change_pct - row.change_low_pct),
          color: colour("fitted"), thickness: 1.5, width: 4,
        },
      }],
      layout: layout({
        showlegend: false, dragmode: false, margin: marginOf(box, { l: 100, b: 48 }),
        xaxis: titled("Change of damping, in points", { range: [-reach, reach], nticks: 7, tickangle: 0, zeroline: true, zerolinecolor: colour("muted") }),
        yaxis: axis({ range: [rows.length - 0.5, -0.5], tickvals: each((_, nth) => nth), ticktext: each((row) => figures.shorten(row.mode, 14)) }),
      }),
    };
  }

  return { comparison, damping, series, study, timeline };
})();
