"use strict";

const plain = (text) => text.normalize("NFKD").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
const collator = new Intl.Collator("en", { numeric: true });

// Cells without a number go last, whichever way a column of numbers is sorted.
function sortBy(table, heading) {
  const body = table.tBodies[0];
  const cellOf = (row) => row.cells[heading.cellIndex];
  const numbered = [...body.rows].filter((row) => "value" in cellOf(row).dataset);
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const byNumber = (a, b) => sign * (cellOf(a).dataset.value - cellOf(b).dataset.value);
  const textOf = (row) => cellOf(row).textContent.replaceAll(",", "");
  const byText = (a, b) => sign * collator.compare(textOf(a), textOf(b));
  body.prepend(...(numbered.length ? numbered.sort(byNumber) : [...body.rows].sort(byText)));
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

// Rows and panels that do not match are hidden, and lines and countries that do stand out.
function search(table, query) {
  const wanted = query.split(",").map(plain).filter(Boolean);
  const countries = [...document.querySelectorAll("[data-country]")];
  const usualNames = new Map(countries.map(({ dataset }) => [dataset.name, dataset.country]));
  const matches = (name) =>
    [name, usualNames.get(name) ?? ""].some((text) => wanted.some((part) => plain(text).includes(part)));
  const rows = [...table.tBodies[0].rows];
  for (const row of rows) row.hidden = wanted.length > 0 && !matches(row.cells[0].textContent);
  for (const named of document.querySelectorAll("[data-name]")) {
    const found = matches(named.dataset.name);
    if (named instanceof HTMLElement) named.hidden = wanted.length > 0 && !found;
    else if (named.classList.toggle("found", found) && named.closest(".marks")) named.parentNode.append(named);
  }
  return `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
}

for (const table of document.querySelectorAll(".searchable table")) {
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sortBy(table, heading));
    heading.append(button);
  }
  const box = Object.assign(document.createElement("input"), { type: "search", ariaLabel: "Search" });
  box.placeholder = "Search; several names with commas";
  const count = document.createElement("output");
  box.addEventListener("input", () => (count.value = search(table, box.value)));
  const bar = Object.assign(document.createElement("div"), { className: "search" });
  bar.append(box, count);
  table.parentNode.before(bar);
}

for (const choice of document.querySelectorAll(".map select")) {
  choice.disabled = false;
  choice.addEventListener("change", () => {
    for (const country of choice.closest(".map").querySelectorAll("[data-layers]")) {
      const [colour, text] = JSON.parse(country.dataset.layers)[choice.selectedIndex];
      country.setAttribute("color", colour);
      country.querySelector("title").textContent = text;
    }
  });
}
