// Every page works without this script. It adds drag and drop, progress, and two buttons.
"use strict";
document.documentElement.classList.add("js");

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  });
}

for (const button of document.querySelectorAll("[data-add-row]")) {
  button.addEventListener("click", () => {
    const last = [...button.form.querySelectorAll(".attribute")].at(-1);
    const row = last.cloneNode(true);
    for (const field of row.querySelectorAll("input, textarea")) field.value = "";
    last.after(row);
    row.querySelector("input").focus();
  });
}

function formatSize(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

// filesOf yields [path, file] for a dropped file, or for all that a dropped folder holds.
async function* filesOf(entry) {
  if (entry.isFile) {
    yield [entry.fullPath.slice(1), await new Promise((done, fail) => entry.file(done, fail))];
    return;
  }
  const reader = entry.createReader();
  let empty = true;
  for (let batch; (batch = await new Promise((done, fail) => reader.readEntries(done, fail))).length; empty = false) {
    for (const child of batch) yield* filesOf(child);
  }
  if (empty) yield [`${entry.fullPath.slice(1)}/.dorepo-empty`, new Blob()];
}

function enhanceUpload(form) {
  const maxListed = 200;
  const input = form.querySelector("input[type=file]");
  const submit = form.querySelector("button.primary");
  const list = form.querySelector(".chosen");
  const progress = form.querySelector(".progress");
  const failure = form.querySelector(".failure");
  const chosen = new Map();
  const warnOnLeaving = (event) => event.preventDefault();
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

  function showChosen() {
    list.replaceChildren();
    for (const [name, file] of [...chosen].slice(0, maxListed)) {
      const shown = name.replace(/\/\.dorepo-empty$/, "/");
      const remove = make("button", { type: "button", className: "link", textContent: "Remove", ariaLabel: `Remove ${shown}` });
      remove.addEventListener("click", () => {
        chosen.delete(name);
        showChosen();
        input.focus();
      });
      list.appendChild(make("li")).append(
        make("span", { textContent: shown }), make("span", { className: "muted", textContent: formatSize(file.size) }), remove);
    }
    if (chosen.size > maxListed) list.append(make("li", { className: "muted", textContent: `and ${chosen.size - maxListed} more` }));
  }

  function setBusy(busy, problem = "") {
    submit.disabled = busy;
    progress.hidden = !busy;
    failure.hidden = !problem;
    failure.textContent = problem;
    (busy ? addEventListener : removeEventListener)("beforeunload", warnOnLeaving);
  }

  input.addEventListener("change", () => {
    for (const file of input.files) chosen.set(file.name, file);
    input.value = "";
    showChosen();
  });

  // The whole page takes the drop: one that missed would make the browser leave the form.
  const onFiles = (type, handle) => document.addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    form.classList.toggle("dragging", type === "dragover");
    handle?.(event.dataTransfer);
  });
  onFiles("dragover");
  onFiles("dragleave");
  onFiles("drop", async ({ items }) => {
    if (submit.disabled) return;
    const dropped = [...items].filter((item) => item.kind === "file").map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
    submit.disabled = true; // until a large folder has been walked
    try {
      for (const [entry, file] of dropped) {
        for await (const [name, found] of entry?.isDirectory ? filesOf(entry) : [[file.name, file]]) chosen.set(name, found);
      }
      setBusy(false);
    } catch (error) {
      setBusy(false, `Not all of that could be read: ${error.message}`);
    }
    showChosen();
  });

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const body = new FormData(form);
    body.delete(input.name);
    // A browser garbles quotes in a file name, so the field's name carries the exact one.
    for (const [name, file] of chosen) body.append(`element.${encodeURIComponent(name)}`, file, "file");

    const request = new XMLHttpRequest(); // fetch reports no progress
    request.open("POST", form.getAttribute("action"));
    request.setRequestHeader("Accept", "application/json");
    request.responseType = "json";
    request.upload.addEventListener("progress", ({ loaded, total }) => {
      progress.querySelector("progress").value = loaded / total;
      progress.querySelector("output").value = loaded < total ? `${formatSize(loaded)} of ${formatSize(total)}` : "Storing…";
    });
    request.addEventListener("loadend", () => {
      const { next, error } = request.response ?? {};
      if (!next) return setBusy(false, error ?? "The upload was cut off. Check that you are still signed in, and try again.");
      setBusy(false);
      location.assign(next);
    });
    setBusy(true);
    request.send(body);
  });
}

document.querySelectorAll("form[data-upload]").forEach(enhanceUpload);
