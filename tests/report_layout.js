// Measures a report's smallest text and its width, and lists the charts that their legends cover.
() => {
  const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
  let smallest = Infinity, right = 0;
  for (let node; (node = walker.nextNode()); ) {
    const element = node.parentElement, range = document.createRange();
    if (!node.data.trim() || !element.checkVisibility()) continue;
    range.selectNode(node);
    smallest = Math.min(smallest, parseFloat(getComputedStyle(element).fontSize) * element.currentCSSZoom);
    right = Math.max(right, range.getBoundingClientRect().right);
  }
  const covered = [...document.querySelectorAll(".chart:has(.legend)")].filter((chart) => {
    const [legend, plot] = [".legend", ".nsewdrag"].map((part) => chart.querySelector(part).getBoundingClientRect());
    return legend.bottom > plot.top + 2;
  });
  return {
    smallest,
    beyondMain: right - document.querySelector("main").getBoundingClientRect().right,
    width: document.documentElement.scrollWidth,
    covered: covered.map((chart) => chart.ariaLabel),
  };
}
