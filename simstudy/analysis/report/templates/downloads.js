
// A label that a spreadsheet would run as a formula gets an apostrophe.
function csvField(text, isNumber) {
  const safe = !isNumber && /^\s*[=+\-@]/.test(text) && Number.isNaN(Number(text)) ? `'${text}` : text;
  return /[",\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

// Numbers have all their digits, and each MCSE its own column.
function asCsv(table) {
  const rows = Array.from(table.tBodies[0].rows);
  const withError = headings(table).map((_, k) => rows.some((row) => row.cells[k].dataset.mcse));
  const header = headings(table).flatMap((name, k) => withError[k] ? [name, `${name} MCSE`] : [name]);
  const lines = rows.map((row) => Array.from(row.cells).flatMap((cell, k) => {
    const isNumber = "key" in cell.dataset && /^-?[\d.<i]/.test(cell.textContent);
    const value = csvField(isNumber ? cell.dataset.key : cell.textContent, isNumber);
    return withError[k] ? [value, cell.dataset.mcse ?? ""] : [value];
  }));
  return [header.map((name) => csvField(name)), ...lines].map((line) => `${line.join(",")}\n`).join("");
}

function asPng(image) {
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [3 * image.naturalWidth, 3 * image.naturalHeight];
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}

async function download(button) {
  const holder = button.closest("[data-file]"), kind = button.dataset.as;
  const content = await {
    csv: () => asCsv(holder.querySelector("table")),
    tex: () => asLatex(holder.querySelector("table"), holder.dataset.caption),
    png: () => asPng(holder.querySelector("img")),
    pdf: () => Uint8Array.from(atob(button.dataset.source), (char) => char.charCodeAt(0)),
  }[kind]();
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content]));
  link.download = `${holder.dataset.file.replace(/[^\p{L}\p{N}-]+/gu, "_")}.${kind}`;
  link.click();
}

for (const button of document.querySelectorAll("button[data-as]")) {
  button.addEventListener("click", () => download(button));
}
for (const button of document.querySelectorAll("button.copy")) {
  button.addEventListener("click", async () => {
    const quotation = button.parentElement.previousElementSibling;
    getSelection().selectAllChildren(quotation);  // for Ctrl-C, where the clipboard is refused
    await navigator.clipboard.writeText(quotation.textContent);
    button.textContent = "Copied";
  });
}
