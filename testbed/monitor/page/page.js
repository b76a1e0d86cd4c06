// Shows what the server sends, and sends back what the user asks for. All text is set as text, never as HTML.
"use strict";

const SILENT_MS = 4000; // the server sends something twice a second
const byId = (id) => document.getElementById(id);
const hertz = (megahertz) => Math.round(1e6 * megahertz);
const setup = JSON.parse(byId("setup").textContent);
const plots = new Map();
let socket, silence, fading;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

async function embed(item, target) {
  const views = await Bokeh.embed.embed_item(item, target);
  const plot = [...views][0].model;
  plots.set(target, plot.document);
}

function draw(target, part) {
  if (!plots.has(target)) return; // the figures and the buttons work even if Bokeh has failed
  const named = (name) => plots.get(target).get_model_by_name(name);
  if (part.image) {
    named("data").data.image[0].set(Uint8Array.from(atob(part.image), (char) => char.charCodeAt(0)));
    named("data").change.emit();
    return;
  }
  for (const axis of ["x_range", "y_range"]) {
    if (part[axis]) named("plot")[axis].setv({ start: part[axis][0], end: part[axis][1] });
  }
  // JSON has no NaN, which is what breaks a line.
  const columns = Object.entries(part.data).map(([name, values]) => [name, values.map((value) => value ?? NaN)]);
  named("data").data = Object.fromEntries(columns);
  if (part.marks) named("marks").data = part.marks;
}

function table(target, { heads, rows }) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  target.replaceChildren(...(rows.length ? [row("th", heads), ...rows.map((cells) => row("td", cells))] : []));
}

// What each kind of part does to its element.
const kinds = {
  text: (target, text) => (target.textContent = text),
  state: (target, state) => (target.dataset.state = state),
  show: (target, shown) => (target.hidden = !shown),
  enable: (target, enabled) => (target.disabled = !enabled),
  value: (target, value) => (target.value = target.defaultValue = value),
  old: (target, age) => (age ? (target.dataset.old = age) : delete target.dataset.old),
  list: (target, texts) => target.replaceChildren(...texts.map((text) => element("li", text))),
  plot: draw,
  table,
  carriers(target, { heads, rows }) {
    const use = (megahertz) => {
      const button = element("button", "Use");
      button.className = "small";
      button.onclick = () => send({ do: "tune", frequency_hz: hertz(megahertz) });
      return button;
    };
    table(target, { heads: [...heads, ""], rows: rows.map((cells) => [...cells, use(cells[0])]) });
  },
  async clouds(target, clouds) {
    for (const name of Object.keys(clouds)) {
      if ([...target.children].some((figure) => figure.firstChild.textContent === name)) continue;
      const plot = element("div");
      target.append(element("figure", element("figcaption", name), plot));
      await embed(setup.plots.constellation, plot);
    }
    for (const figure of target.children) {
      draw(figure.lastChild, { data: clouds[figure.firstChild.textContent] ?? { x: [], y: [] } });
    }
  },
};

async function show(view) {
  for (const [key, part] of Object.entries(view)) {
    const [kind, id] = key.split(":");
    await kinds[kind](byId(id), part);
  }
}

function answer({ text, error }) {
  byId("answer").textContent = error ?? text;
  byId("answer").className = error ? "error" : "";
  clearTimeout(fading);
  fading = setTimeout(() => (byId("answer").textContent = ""), 8000);
}

function send(command) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(command));
  else answer({ error: "There is no connection, so nothing was done. Use Ctrl-C in the testbed's terminal." });
}

function setOffline(offline) {
  byId("offline").hidden = !offline;
  document.body.classList.toggle("offline", offline);
}

// The next view is asked for only when the last has been drawn, so a slow or hidden page costs the radios nothing.
function askForMore(asked) {
  requestAnimationFrame(() => asked.readyState === WebSocket.OPEN && asked.send("ready"));
}

function connect(drawable) {
  const opened = (socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws"))));
  opened.onopen = () => drawable.then(() => askForMore(opened));
  opened.onclose = () => {
    setOffline(true);
    setTimeout(connect, 1000, drawable);
  };
  opened.onmessage = async ({ data }) => {
    const message = JSON.parse(data);
    if (message.answer) return answer(message.answer);
    await drawable;
    await show(message.view);
    if (opened.readyState !== WebSocket.OPEN) return;
    setOffline(false);
    clearTimeout(silence);
    silence = setTimeout(setOffline, SILENT_MS, true); // whatever holds the next view up
    askForMore(opened);
  };
}

function onSubmit(id, command) {
  byId(id)?.addEventListener("submit", (event) => {
    event.preventDefault();
    command();
  });
}

addEventListener("pagehide", () => socket?.close()); // the browser may keep a page that has been left
for (const button of document.querySelectorAll("[data-do]")) {
  button.onclick = () => send({ do: button.dataset.do });
}
onSubmit("mark-form", () => {
  send({ do: "mark", label: byId("label").value });
  byId("label").value = "";
});
onSubmit("tune-form", () => {
  const command = { do: "tune", frequency_hz: hertz(byId("frequency").value), tx_gain_db: {}, rx_gain_db: {} };
  for (const input of document.querySelectorAll("[data-gain]")) {
    command[input.dataset.gain][input.dataset.radio] = input.value === "" ? null : Number(input.value);
  }
  send(command);
});
onSubmit("scan-form", () => {
  const megahertz = byId("frequencies").value.split(/[\s,;]+/).filter(Boolean).map(Number);
  if (megahertz.every(Number.isFinite)) send({ do: "scan", frequencies_hz: megahertz.map(hertz) });
  else answer({ error: "Give the carriers in MHz, with commas between them." });
});

const embedded = [...document.querySelectorAll(".plot")].map((plot) => embed(setup.plots[plot.id], plot));
const drawable = Promise.all(embedded).catch(console.error);
if (setup.saved) drawable.then(() => show(setup.saved));
else connect(drawable);
