// The browser's end of `Channel` in page.py: it paints updates, and sends what the user asks for.

let channel = null
let requests = 0
const sections = new Map()  // the newest HTML, by the id of its element
const unpainted = new Set()
let pressed = null  // what the pointer is down on. To replace it now would lose the click.

function paintUpdate(model) {
  channel = model
  const {number, columns, sections: changed} = channel.update_sent
  for (const [id, data] of columns) {
    channel.document.get_model_by_id(id)?.setv({data}, {sync: false, check_eq: false})
  }
  for (const [id, html] of changed) {
    sections.set(id, html)
    unpainted.add(id)
  }
  paintSections()
  requestAnimationFrame(() => { channel.update_painted = number })
}

function paintSections() {
  for (const id of unpainted) {
    const element = document.getElementById(id)
    if (element?.contains(pressed)) continue
    unpainted.delete(id)
    if (element) paintSection(element)
  }
}

function paintSection(element) {
  const focused = element.contains(document.activeElement) ? document.activeElement : null
  const scrolled = element.querySelector(".scrolling")?.scrollTop
  element.innerHTML = sections.get(element.id)
  for (const inner of element.querySelectorAll("[id]")) {
    if (sections.has(inner.id)) paintSection(inner)
  }
  if (scrolled) element.querySelector(".scrolling")?.scrollTo(0, scrolled)
  if (focused?.id) document.getElementById(focused.id)?.focus()
  if (element.id == "runs") filterRuns()
  if (element.id == "find" && document.querySelector(".state.no-run")) send("runs")
}

function send(action, fields = {}) {
  if (action == "runs") document.getElementById("finder").showModal()
  channel.request = JSON.stringify({number: ++requests, action, fields})
}

function fieldsOf(form) {
  return Object.fromEntries(new FormData(form))
}

// The list of runs. A run opens in a tab of its own, so that a live page stays within reach.

function openRuns(run, overlay) {
  const query = new URLSearchParams(location.search)
  query.set("run", run)
  overlay ? query.set("overlay", overlay) : query.delete("overlay")
  window.open(`?${query}`, document.getElementById("display").hasChildNodes() ? "_blank" : "_self")
}

function tickedRuns() {
  return [...document.querySelectorAll("#runs input:checked")].map((box) => box.value)
}

function filterRuns() {
  const words = document.getElementById("filter").value.toLowerCase().split(/\s+/)
  for (const row of document.querySelectorAll("#runs tbody tr")) {
    const text = `${row.textContent} ${row.title}`.toLowerCase()
    row.hidden = !words.every((word) => text.includes(word))
  }
  document.getElementById("overlay").disabled = tickedRuns().length != 2
}

function awaitViewer() {
  document.getElementById("lost").hidden = false
  const retry = () => fetch("favicon.ico", {cache: "no-store"}).then(() => location.reload(), () => {})
  setInterval(retry, 1000)
}

addEventListener("pointerdown", (event) => { pressed = event.target })
for (const type of ["pointerup", "pointercancel", "change"]) {
  addEventListener(type, () => setTimeout(() => { pressed = null; paintSections() }))
}

addEventListener("click", (event) => {
  const link = event.target.closest("[data-run]"), target = event.target.closest("[data-action]")
  if (link) {
    event.preventDefault()
    openRuns(link.dataset.run)
  } else if (event.target.id == "overlay") {
    openRuns(...tickedRuns())
  } else if (target && !target.matches("form")) {
    const form = document.getElementById(target.dataset.form)
    send(target.dataset.action, form ? fieldsOf(form) : {...target.dataset})
  }
})

addEventListener("submit", (event) => {
  const form = event.target
  if (form.matches("[method=dialog]")) return
  event.preventDefault()
  if (form.dataset.action) send(form.dataset.action, fieldsOf(form))
  if (form.dataset.action == "set") form.reset()
})

for (const type of ["input", "change"]) {
  addEventListener(type, ({target}) => {
    if (target.closest("#finder")) filterRuns()
    if (target.dataset.onInput) send(target.dataset.onInput, {[target.name]: target.value})
  })
}
