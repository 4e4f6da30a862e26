// Lists each table cell, each labelled fact and each other block of text of a report. It empties the page.
() => {
  const main = document.querySelector("main"), places = [];
  main.querySelectorAll(".chart, .saving, noscript").forEach((element) => element.remove());
  const take = (element, label, row = "", text = element.textContent) => {
    const figure = element.closest("figure")?.querySelector(".caption")?.textContent ?? "";
    places.push([element.closest("section")?.id ?? "header", label, row, figure, text]);
  };
  for (const cell of main.querySelectorAll("td, th")) {
    const row = cell.parentElement, table = cell.closest("table");
    const label = cell.closest("thead") ? `heading ${cell.cellIndex}` : table.tHead.rows[0].cells[cell.cellIndex].textContent;
    const key = [row.querySelector("[title]")?.title, ...[...row.cells].map((own) => own.textContent)];
    take(cell, table.matches(".hours") ? `hour ${label}` : label, key.join("|"), cell.dataset.csv);
  }
  main.querySelectorAll("dl div").forEach((fact) => take(fact.lastChild, fact.firstChild.textContent));
  main.querySelectorAll("table, dl").forEach((element) => element.remove());
  const blocks = [...main.querySelectorAll("h1, h2, h3, p, li, footer")];
  blocks.forEach((block) => take(block, block.matches(".caption") ? "caption" : block.localName));
  blocks.forEach((block) => block.remove());
  take(main, "anything else");
  return places;
}
