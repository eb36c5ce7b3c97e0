// Words and tags reach the page only as text nodes, so that they stay text.
const SKIPPED = "?", PATIENCE = 700, LINES = 30; // milliseconds; lines of the list at a time
const SIGNS = { Period: ".", Comma: ",", Semicolon: ";", Minus: "-", Equal: "=", Slash: "/", BracketLeft: "[", BracketRight: "]" };
const element = (id) => document.getElementById(id);
const number = (count) => count.toLocaleString("en");
const named = (tag) => (tag === SKIPPED ? "skipped" : tag);

const history = []; // what this tab has done to each question, for undo
let session, state;
let past = { lines: [], count: 0 }, pastWanted = LINES, pastRequests = 0;
let doubts = [], reviewed = 0; // the queue of a review, and the place in it
let isRevisiting = false; // whether the user has picked the token that is shown
let rekeying = null; // while a key is being changed, its tag, or "" until that is picked
let isBusy = false, unused = 0; // keys and clicks that came while the page was busy

function make(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

const say = (text) => (element("notice").textContent = text);

// Returns the reply, or throws why there is none.
async function request(path, values = {}, method = "GET") {
  const given = Object.entries({ session, ...values }).filter(([, value]) => value !== undefined);
  const [address, options] = method === "GET"
    ? [`${path}?${new URLSearchParams(given)}`, {}]
    : [path, { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(Object.fromEntries(given)) }];
  const start = method === "GET" ? "" : "This was not saved: ";
  const response = await fetch(address, options).catch(() => {
    throw new Error(`${start}ppl-pos annotate has stopped. Start it again, and open the address that it prints.`);
  });
  if (response.ok) return response.json();
  throw new Error(`${start}${await response.json().then((reply) => reply.error, () => response.statusText)}.`);
}

// One step runs at a time. A key that comes meanwhile would answer a question that nobody has seen.
async function step(action, waiting = "Waiting for ppl-pos annotate. Keys do nothing until it replies.") {
  if (isBusy) return void unused++;
  isBusy = true;
  const timer = setTimeout(() => {
    document.body.classList.add("waiting");
    say(waiting);
  }, PATIENCE);
  say("");
  try {
    await action();
    if (unused) element("notice").append(` ${unused === 1 ? "One key or click" : `${unused} keys or clicks`} came before this question was shown, and did nothing.`);
  } catch (error) {
    say(error.message);
  }
  clearTimeout(timer);
  document.body.classList.remove("waiting");
  [isBusy, unused] = [false, 0];
}

const load = async (token) => show(await request("state", { token }));
const reload = () => load(state.question?.token);
const doubt = () => (doubts[reviewed]?.token === state.question?.token ? doubts[reviewed] : undefined);
const suggestion = () => doubt()?.likelier ?? state.question?.suggestion;

// The page moves on only when the server says that the answer is on the disk.
async function answer(tag) {
  if (!state?.question || !tag) return;
  const { token, word, tag: previous } = state.question, isReviewed = Boolean(doubt());
  if (previous && tag === SKIPPED) tag = previous; // Space keeps an answer
  const then = doubts[reviewed + isReviewed]?.token;
  const next = await request("answer", { token, tag, previous, then, isReviewed }, "POST");
  if (!next.conflict) {
    // Also if nothing has changed, or Backspace would take back the answer before this one.
    history.push({ token, word, tag, replaced: next.replaced });
    reviewed += isReviewed;
    isRevisiting = false;
  }
  // A slip makes the word's right answers look doubtful too, until it is mended.
  const isMended = isReviewed && !next.conflict && tag !== previous;
  if (isMended && doubts.slice(reviewed).some((other) => other.word === doubts[reviewed - 1].word)) {
    doubts = [...doubts.slice(0, reviewed), ...await request("doubts")];
    await load(doubts[reviewed]?.token);
  } else show(next);
  if (doubts.length && reviewed === doubts.length) {
    [doubts, reviewed] = [[], 0];
    element("task").textContent = "The review is done.";
  }
}

async function undo() {
  if (!history.length) return;
  const { token, tag, replaced } = history.at(-1);
  const next = await request("answer", { token, tag: replaced, previous: tag, then: token }, "POST");
  history.pop();
  if (doubts[reviewed - 1]?.token === token) reviewed--;
  show(next);
}

async function revisit(token) {
  const next = await request("state", { token });
  [isRevisiting, rekeying] = [true, null];
  show(next);
  element("place").scrollIntoView({ block: "nearest" });
  element("word").scrollIntoView({ block: "nearest" });
}

async function review() {
  [doubts, reviewed, isRevisiting, rekeying] = [await request("doubts"), 0, false, null];
  await load(doubts[0]?.token);
  if (!doubts.length) element("task").textContent = "No answer that is left to review is contradicted by the others.";
  element("place").scrollIntoView({ block: "nearest" });
}

async function leave() {
  if (rekeying !== null) return askForKey(null);
  [doubts, reviewed, isRevisiting] = [[], 0, false];
  await load();
}

function askForKey(tag) {
  rekeying = tag;
  show(state);
}

async function chooseKey(key) {
  await request("key", { tag: rekeying, key }, "POST");
  rekeying = null;
  await reload();
}

async function settleLost(restore) {
  await request("lost", { restore }, "POST");
  await (isRevisiting || doubts.length ? reload() : load());
}

async function loadPast() {
  const asked = ++pastRequests, search = element("search").value.trim();
  const reply = await request("past", { search, count: pastWanted }).catch(() => past); // a step tells why
  if (asked !== pastRequests) return;
  past = reply;
  element("past").replaceChildren(...past.lines.map(lineButton));
  element("more").hidden = past.lines.length === past.count;
  element("more").textContent = `Show more of the ${number(past.count)}`;
  if (!search) showLast(past.lines[0]);
}

// After a restart, the last answer is known only from the list.
function showLast(listed) {
  const last = history.at(-1) ?? listed;
  const parts = last ? ["Last answer: ", make("bdi", {}, last.word), "\u200e → ", make("b", {}, make("bdi", {}, named(last.tag)))] : [];
  element("last").replaceChildren(...parts);
}

function lineButton({ token, place, before, word, after, direction, tag }) {
  const context = make("span", { dir: direction, lang: "" }, before, make("mark", {}, word), after);
  return make("button", { title: place, onclick: () => step(() => revisit(token)) }, make("b", {}, named(tag)), context);
}

function tagButton({ tag, key, meaning }) {
  const label = make("span", {}, make("bdi", {}, tag), make("small", {}, meaning));
  const onclick = () => step(() => (rekeying === null ? answer(tag) : askForKey(tag)));
  const button = make("button", { onclick }, make("kbd", {}, key), label);
  button.classList.toggle("suggested", rekeying === null && tag === suggestion());
  button.classList.toggle("marked", tag === (rekeying ?? state.question?.tag));
  return button;
}

function showSentence({ words, position, glosses, translations, direction }) {
  const nodes = words.map((word, i) =>
    glosses.length ? make("span", { className: "glossed" }, word, make("small", { dir: "auto" }, glosses[i])) : word);
  element("before").replaceChildren(...nodes.slice(0, position).flatMap((node) => [node, " "]));
  element("word").replaceChildren(nodes[position] ?? "");
  element("after").replaceChildren(...nodes.slice(position + 1).flatMap((node) => [" ", node]));
  element("word").hidden = !state.question;
  element("sentence").dir = direction;
  element("translations").replaceChildren(...translations.map((text) => make("p", { dir: "auto" }, text)));
}

function task({ tag, earlier }) {
  if (rekeying !== null) return rekeying ? `Press the new key for "${rekeying}".` : "Click the tag whose key you want to change.";
  if (doubt()) return `Review ${reviewed + 1} of ${doubts.length}: this token has "${named(tag)}", and your other answers suggest "${doubt().likelier}".`
    + (doubt().isAlone ? " It is your only answer with that tag, so no other can speak for it." : "");
  if (tag) return tag === SKIPPED ? "You skipped this token." : `This token has "${tag}". Choose a tag to replace it.`;
  return earlier ? `You took back "${earlier}" here.` : "";
}

function trendRow([answers, accuracy], i, trend) {
  const gain = i ? `+${(100 * (accuracy - trend[i - 1][1])).toFixed(1)}` : "";
  const cells = [`${number(answers)} answers`, make("progress", { value: accuracy }), `${Math.round(100 * accuracy)}%`, gain];
  return make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
}

function show(next) {
  state = next;
  session ??= state.session;
  const waiting = state.isDone ? "Every token has been asked about." : "Choosing more questions...";
  const question = state.question ?? { words: [waiting], position: 1, glosses: [], translations: [], direction: "ltr" };
  const { lines = [], count } = question.occurrences ?? {};
  const elsewhere = question.tag ? `got the answer "${named(question.tag)}"` : "lost its answer";
  const texts = {
    place: question.place,
    answers: `Answers saved: ${number(state.answers)}`,
    task: task(question),
    notice: state.conflict ? `Meanwhile this token ${elsewhere} elsewhere, so nothing was changed.` : state.fault,
    suggestion: suggestion(),
    "skip-label": question.tag ? "Keep" : "Skip",
    "occurrences-title": state.question && (count ? `Other occurrences: ${number(count)}` : "The word occurs nowhere else"),
    estimate: state.estimate || "There are no answers yet.",
    advice: state.advice,
    "lost-text": `labels.tsv has lost ${number(state.lost.count)} of its answers, perhaps because an editor saved an older copy. They are kept in ${state.lost.file}.`,
  };
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text ?? "";
  showSentence(question);
  element("tags").replaceChildren(...state.tags.map(tagButton));
  element("occurrences").replaceChildren(...lines.map(lineButton));
  element("trend").replaceChildren(...state.trend.map(trendRow));
  element("lost").hidden = !state.lost.count;
  element("leave").hidden = !(isRevisiting || reviewed < doubts.length || rekeying !== null);
  element("accept").disabled = !suggestion() || rekeying !== null;
  element("skip").disabled = !state.question || rekeying !== null;
  element("undo").disabled = !history.length || rekeying !== null;
  element("word").scrollIntoView({ block: "nearest" });
  showLast();
  loadPast();
  if (!state.question && !state.isDone) setTimeout(awaitQuestion, 300);
}

function awaitQuestion() {
  if (isBusy) setTimeout(awaitQuestion, 300);
  else if (!state.question) step(load);
}

// On a keyboard without Latin letters, a key counts by its place.
function keyOf({ key, code, shiftKey }) {
  if (/^[ -~]+$/.test(key) && key !== "Process") return key.length === 1 && !shiftKey ? key.toLowerCase() : key;
  const name = code.replace(/^(Key|Digit)/, "");
  return shiftKey ? name : SIGNS[code] ?? name.toLowerCase();
}

const actions = {
  accept: () => answer(suggestion()),
  skip: () => answer(SKIPPED),
  undo,
  leave,
  rekey: () => askForKey(""),
  restore: () => settleLost(true),
  dismiss: () => settleLost(false),
};
for (const [id, action] of Object.entries(actions)) element(id).onclick = () => step(action);
element("review").onclick = () => step(review, "Comparing each answer with the others...");
element("more").onclick = () => loadPast((pastWanted *= 3));
element("search").oninput = () => loadPast((pastWanted = LINES));

// Neither a clicked button nor the search may keep the focus, or they would take the next keys.
document.addEventListener("mousedown", (event) => {
  if (!event.target.closest("button")) return;
  event.preventDefault();
  document.activeElement.blur();
});

function actionOf(key) {
  if (key === "Escape") return leave;
  if (rekeying !== null) return rekeying && key.length === 1 && (() => chooseKey(key));
  const tag = state.tags.find((choice) => choice.key === key)?.tag;
  return tag ? () => answer(tag) : { Enter: actions.accept, " ": actions.skip, Backspace: undo }[key];
}

document.addEventListener("keydown", (event) => {
  if (!state || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = keyOf(event), action = actionOf(key);
  if (event.target.closest("input")) return void (key === "Escape" && event.target.blur());
  if (!action || (event.target.closest("button") && (key === "Enter" || key === " "))) return;
  event.preventDefault();
  if (!event.repeat) step(action);
});

step(load);
