"use strict";
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = Array.from(body.rows, (row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, text: cell.textContent, key: Number(cell.dataset.key?.replace("inf", "1e300")) };
  });
  // Empty cells go last in either direction.
  rows.sort((a, b) => !a.text - !b.text
    || sign * (Number.isNaN(a.key - b.key) ? collator.compare(a.text, b.text) : a.key - b.key));
  body.replaceChildren(...rows.map(({ row }) => row));
}

function headings(table) {
  return Array.from(table.tHead.rows[0].cells, (cell) => cell.textContent);
}

// A word matches the start of a cell. "name value" and "name=value" match a whole value, in the
// column of that name or in a cell that lists settings.
function filter(input) {
  const sheet = input.closest(".sheet"), table = sheet.querySelector("table");
  const names = headings(table).map((name) => name.toLowerCase());
  const rows = Array.from(table.tBodies[0].rows);
  const texts = rows.map((row) => Array.from(row.cells, (cell) => cell.textContent.toLowerCase()));
  const pairs = texts.map((own) => own.flatMap((text, k) =>
    [[names[k], text], ...Array.from(text.matchAll(/([^\s,(=]+)=([^\s,)]+)/g), (found) => found.slice(1))]));
  const known = new Set(pairs.flat().map(([name]) => name));
  const words = input.value.toLowerCase().split(/[\s,=]+/).filter(Boolean), tests = [];
  const same = (a, b) => a === b || (a !== "" && b !== "" && Number(a) === Number(b));
  for (let k = 0; k < words.length; k++) {
    const word = words[k];
    if (known.has(word) && k + 1 < words.length) {
      const value = words[++k], like = (text) => same(text, value) || (isNaN(value) && text.startsWith(value));
      tests.push((own) => own.some(([name, text]) => name === word && like(text)));
    } else {
      tests.push((own) => own.some(([, text]) => text.startsWith(word) || same(text, word)));
    }
  }
  rows.forEach((row, k) => { row.hidden = !tests.every((test) => test(pairs[k])); });
  const shown = rows.filter((row) => !row.hidden).length;
  sheet.querySelector("output").value =
    words.length ? `Filtered by "${input.value.trim()}": ${shown} of ${rows.length} rows.` : "";
}

// Paper cannot be opened or scrolled, so every section opens and each table shrinks to fit.
const PRINTED_WIDTH = 660;
let closed = [];
addEventListener("beforeprint", () => {
  closed.push(...document.querySelectorAll("details:not([open])"));
  for (const section of closed) section.open = true;
  for (const table of document.querySelectorAll("table")) {
    table.style.width = "min-content";
    table.style.setProperty("--fit", Math.min(1, PRINTED_WIDTH / table.offsetWidth));
    table.style.width = "";
  }
});
addEventListener("afterprint", () => {
  for (const section of closed.splice(0)) section.open = false;
});

for (const heading of document.querySelectorAll("th")) {
  heading.tabIndex = 0;
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(heading));
}
for (const input of document.querySelectorAll("input")) {
  input.addEventListener("input", () => filter(input));
  // A browser may put the text back, after this event, when the reader returns to the page.
  addEventListener("pageshow", () => setTimeout(() => filter(input)));
}
