// Keeps the page fresh. It swaps only the parts that changed and that nobody is
// selecting text in, so an address can be copied.
"use strict";

const interval = 2000;
const patience = 10000;

function swap(old, fresh) {
  const selection = getSelection();
  const selected = !selection.isCollapsed && selection.containsNode(old, true);
  if (!selected && !old.isEqualNode(fresh)) old.replaceWith(fresh);
}

function show(fresh) {
  document.title = fresh.title;
  const parts = (page) => [...page.querySelectorAll("#about, main > section, #time")];
  const before = parts(document), after = parts(fresh);
  if (before.map((e) => e.id).join() === after.map((e) => e.id).join()) {
    before.forEach((old, i) => swap(old, after[i]));
  } else {
    document.querySelector("main").replaceWith(fresh.querySelector("main"));
  }
}

async function refresh() {
  let lost = false;
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(patience) });
    if (!reply.ok) throw new Error(reply.statusText);
    show(new DOMParser().parseFromString(await reply.text(), "text/html"));
  } catch {
    lost = true;
    document.title = "No answer · " + document.querySelector("h1").textContent;
  }
  document.getElementById("lost").hidden = !lost;
  document.body.classList.toggle("lost", lost);
  setTimeout(refresh, interval);
}

setTimeout(refresh, interval);
