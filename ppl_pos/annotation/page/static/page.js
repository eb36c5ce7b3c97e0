// Words and tags reach the page only as textContent, so that they stay text.
const SKIPPED = "?";
const element = (id) => document.getElementById(id);
const history = []; // this tab's answers, for undo
let session, state, isBusy = false;

// Returns the new state, or null after showing why there is none.
async function request(path, body) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ session, ...body }),
  };
  let cause;
  try {
    const response = await fetch(path, options);
    if (response.ok) return await response.json();
    cause = await response.json().then((reply) => reply.error, () => response.statusText);
  } catch {
    cause = "ppl-pos annotate has stopped. Start it again, and open the address that it prints";
  }
  element("notice").textContent = body ? `This was not saved: ${cause}.` : `${cause}.`;
  return null;
}

async function refresh() {
  const next = await request("state");
  if (!next) return;
  session ??= next.session;
  show(next);
}

// The page moves on only when the server says that the answer is on the disk.
async function send(token, tag, previous, onReply) {
  if (isBusy) return;
  isBusy = true;
  const next = await request("answer", { token, tag, previous });
  isBusy = false;
  if (!next) return;
  onReply(next);
  show(next);
}

function answer(tag) {
  if (!state?.question || !tag) return;
  const { token, tag: previous } = state.question;
  if (previous && tag === SKIPPED) return refresh(); // which leaves an answer from elsewhere alone
  send(token, tag, previous, (next) => next.changed && history.push({ token, tag, previous }));
}

function undo() {
  const last = history.at(-1);
  if (last) send(last.token, last.previous, last.tag, () => history.pop());
}

function tagButton({ tag, key, meaning }) {
  const make = (name, textContent) => Object.assign(document.createElement(name), { textContent });
  const button = make("button", ""), label = make("span", "");
  label.append(make("bdi", tag), make("small", meaning));
  button.append(make("kbd", key), label);
  button.classList.toggle("suggested", tag === state.question?.suggestion);
  button.addEventListener("click", () => answer(tag));
  return button;
}

function show(next) {
  state = next;
  const waiting = state.isDone ? "Every token has been asked about." : "Choosing more questions...";
  const question = state.question ?? { before: waiting, direction: "ltr" };
  for (const id of ["place", "before", "word", "after", "suggestion"]) {
    element(id).textContent = question[id] ?? "";
  }
  element("sentence").dir = question.direction;
  element("word").hidden = !state.question;
  element("word").scrollIntoView({ block: "center", container: "nearest" });
  element("tags").replaceChildren(...state.tags.map(tagButton));
  element("accept").disabled = !question.suggestion;
  element("undo").disabled = history.length === 0;
  element("answers").textContent = `Answers saved: ${state.answers.toLocaleString("en")}`;
  element("estimate").textContent = state.estimate;
  element("notice").textContent = state.conflict
    ? `Meanwhile this token got the answer "${question.tag}" elsewhere. Skip to keep that, or choose a tag to replace it.`
    : state.fault;
  if (!state.question && !state.isDone) setTimeout(() => state.question || refresh(), 300);
}

// On a keyboard without Latin letters, a key counts by its place.
function keyOf(event) {
  if (/^[ -~]+$/.test(event.key) && event.key !== "Process") {
    return event.key.length === 1 && !event.shiftKey ? event.key.toLowerCase() : event.key;
  }
  const letter = event.code.replace(/^(Key|Digit)/, "").replace("Period", ".").replace("Comma", ",");
  return event.shiftKey ? letter : letter.toLowerCase();
}

const actions = {
  accept: () => answer(state?.question?.suggestion),
  skip: () => answer(SKIPPED),
  undo,
};
for (const [id, action] of Object.entries(actions)) element(id).addEventListener("click", action);
// A clicked button must not keep the focus, or Enter and Space would press it again.
document.addEventListener("mousedown", (event) => event.target.closest("button") && event.preventDefault());

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const key = keyOf(event), tag = state?.tags.find((own) => own.key === key)?.tag;
  if (event.target.closest("button") && (key === "Enter" || key === " ")) return;
  const action = tag ? () => answer(tag) : { Enter: actions.accept, " ": actions.skip, Backspace: undo }[key];
  if (!action) return;
  event.preventDefault();
  if (!event.repeat) action();
});

refresh();
