
// A table as LaTeX that needs no package and fits the text of an A4 article. Long text wraps,
// further columns go to further parts that repeat the labels, and further rows to further pages.
const PAGE_WIDTH = 340, GAP = 6, WIDEST_COLUMN = 130;  // points
const PAGE_LINES = 46, FLOATS_HELD = 10;

// At \footnotesize, and never too small.
function textWidth(text) {
  const points = (char) => /[MWmw%@<>=+~]|[^ -~]/.test(char) ? 8.8 : /[A-Z&#]/.test(char) ? 7 :
    /[ .,:;()[\]!'ijlft-]/.test(char) ? 3.4 : /[\d_]/.test(char) ? 4.3 : 4.8;
  return Array.from(text).reduce((sum, char) => sum + points(char), 0);
}

const texOf = (cell) => cell.dataset.tex ?? cell.textContent;

// A word may break between any two of its characters, but not inside a command or mathematics.
function breakable(cell, width) {
  const whole = /\$[^$]*\$|\\[A-Za-z]+\{[^}]*\}+|\\[^A-Za-z](?:\{[^}]*\}+)?|\{[^}]*\}|--+|''|[^]/g;
  const fits = cell.textContent.split(" ").every((word) => textWidth(word) <= width);
  return fits ? texOf(cell) : texOf(cell).match(whole).join("\\penalty50 {}");
}

function latexColumns(table) {
  const rows = Array.from(table.tBodies[0].rows);
  return Array.from(table.tHead.rows[0].cells, (heading, k) => {
    const cells = rows.map((row) => row.cells[k]), words = heading.textContent.split(" ");
    const natural = Math.max(...new Set([...words, ...cells.map((cell) => cell.textContent)].map(textWidth)));
    const width = Math.ceil(Math.min(natural, WIDEST_COLUMN));
    return { heading, cells, width, number: heading.classList.contains("number") };
  });
}

// Each part begins with the columns that say which row it is, or else with the rows' numbers.
function latexParts(columns) {
  const total = (some) => some.reduce((sum, column) => sum + column.width + GAP, 0);
  if (total(columns) <= PAGE_WIDTH) return [columns];
  const names = columns.map((column) => column.heading.textContent);
  let labels = columns.slice(0, Math.max(names.indexOf("method"), 0) + 1);
  let rest = columns.slice(labels.length);
  if (total(labels) + Math.max(0, ...rest.map((column) => column.width)) + GAP > PAGE_WIDTH) {
    const cell = (text) => ({ textContent: String(text), dataset: {} });
    const cells = columns[0].cells.map((_, k) => cell(k + 1));
    [labels, rest] = [[{ heading: cell("row"), cells, width: 20, number: true }], columns];
  }
  const parts = [[...labels]];
  for (const column of rest) {
    if (total([...parts.at(-1), column]) > PAGE_WIDTH) parts.push([...labels]);
    parts.at(-1).push(column);
  }
  return parts;
}

function latexPages(columns) {
  const pages = [[]];
  let lines = 0;
  columns[0].cells.forEach((_, row) => {
    const heights = columns.map(({ cells, width }) => {
      const share = textWidth(cells[row].textContent) / width;
      return share <= 1 ? 1 : Math.ceil(1.25 * share);
    });
    const height = Math.max(...heights);
    if (lines && lines + height > PAGE_LINES) [pages[pages.length], lines] = [[], 0];
    pages.at(-1).push(row);
    lines += height;
  });
  return pages;
}

function tabular(columns, rows) {
  const entry = (cell, { width, number }) => textWidth(cell.textContent) <= width ? texOf(cell) :
    `\\parbox[t]{${width}pt}{\\ragged${number ? "left" : "right"} ${breakable(cell, width)}\\strut}`;
  const line = (cellOf) => `${columns.map((column) => entry(cellOf(column), column)).join(" & ")} \\\\`;
  return [`\\begin{tabular}{${columns.map(({ number }) => number ? "r" : "l").join("")}}`, "\\hline",
    line((column) => column.heading), "\\hline", ...rows.map((row) => line((column) => column.cells[row])),
    "\\hline", "\\end{tabular}"];
}

function asLatex(table, caption) {
  const brackets = table.querySelector("[data-mcse]") ? " Monte Carlo standard errors are in brackets." : "";
  const pieces = latexParts(latexColumns(table)).flatMap((part) => latexPages(part).map((rows) => tabular(part, rows)));
  return pieces.flatMap((piece, k) => [
    `\\begin{table}[htbp]\\centering${k ? "\\addtocounter{table}{-1}" : ""}`,
    `\\caption{${caption}${k ? ", continued" : ""}.${brackets}}\\smallskip`,
    `\\footnotesize\\setlength{\\tabcolsep}{${GAP / 2}pt}`, ...piece, "\\end{table}",
    (k + 1) % FLOATS_HELD ? "" : "\\clearpage",
  ]).join("\n");
}
