const MOST_MATCHES = 50, WORDS_AT_ONCE = 60, LINES_AT_ONCE = 12, WINDOW = 14, TYPICAL = 5;
const RIGHT_TO_LEFT = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;

const $ = (selector) => document.querySelector(selector);
const fold = (spelling) => spelling.normalize("NFC").toLowerCase();
const percent = (share) => (share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
const grouped = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
const range = (start, end) => Array.from({ length: end - start }, (_, i) => start + i);

async function unpack(base64) {
  const binary = atob(base64), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

const { words, types, doubts, nearest, candidates, schemes, text } = await unpack($("#content").textContent);

/** Make an element. Strings become text nodes, so that no word is ever read as markup. */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat(2).filter(Boolean));
  return element;
}

/** Tell which way most of the words run. */
function direction(spellings) {
  const lettered = spellings.filter((spelling) => /\p{L}/u.test(spelling));
  return 2 * lettered.filter((spelling) => RIGHT_TO_LEFT.test(spelling)).length > lettered.length ? "rtl" : "ltr";
}

/** Make a button that adds the next few items to a container, and add the first. */
function inParts(container, items, step, render, noun) {
  const more = make("button", {
    onclick() {
      const shown = container.children.length;
      container.append(...items.slice(shown, shown + Math.max(step, Math.min(shown, 10 * step))).map(render));
      more.hidden = container.children.length === items.length;
      more.textContent = `More ${noun} (${grouped(items.length - container.children.length)} left)`;
    },
  });
  more.onclick();
  return more;
}

// Words, and their groups: the classes or the tags

const hue = (kind, group) => `--hue: ${schemes[kind].hues[group]}`;

function chip(kind, group) {
  return make("a", { className: "chip", href: `#${kind}-${group}`, style: hue(kind, group) }, schemes[kind].labels[group]);
}

function wordButton(word, count, onclick = () => openWord(word)) {
  const spelling = words.word[word];
  return make("button", { className: "word", onclick }, make("bdi", {}, spelling), count && make("small", {}, grouped(count)));
}

function wordList(ids, ...children) {
  return make("div", { className: "list", dir: direction(ids.slice(0, 50).map((word) => words.word[word])) }, ...children);
}

function shareColumn(title, rows) {
  const lines = rows.map(([what, share]) => make("p", {}, what, make("small", {}, percent(share))));
  return make("div", {}, make("h3", {}, title), lines);
}

// The text, in which a place is the number of a token

function startsOf(lengths) {
  let total = 0;
  return [0, ...lengths.map((length) => (total += length))];
}

const sentenceStarts = startsOf(text?.sentences ?? []), passageStarts = startsOf(text?.passages ?? []);
const sentenceAt = new Int32Array(text?.tokens.length ?? 0);
text?.sentences.forEach((_, i) => sentenceAt.fill(i, sentenceStarts[i], sentenceStarts[i + 1]));
const sentenceAround = (place) => [sentenceStarts[sentenceAt[place]], sentenceStarts[sentenceAt[place] + 1]];
const formAt = (place) => text.forms[text.tokens[place]];
const valueAt = (column, place) => text.entries[column][text.tokens[place]];

/** Find the tokens that have a value, in a fixed random order, so that the first are a fair sample. */
function placesOf(column, value) {
  const places = [], values = text.entries[column];
  let seed = 1;
  text.tokens.forEach((entry, place) => {
    if (values[entry] !== value) return;
    const other = (seed = (seed * 48271) % 2147483647) % (places.length + 1);
    places.push(places[other]);
    places[other] = place;
  });
  return places;
}

function neighbour(place, step) {
  return sentenceAt[place + step] === sentenceAt[place] ? words.word[valueAt("word", place + step)] ?? formAt(place + step) : "";
}

/** List the commonest words before the places, after them, and on both sides at once. */
function typicalContexts(places) {
  const column = (title, steps) => {
    const counts = new Map();
    for (const place of places) {
      const context = steps.map((step) => (step ? neighbour(place, step) || "#" : "__")).join(" ");
      counts.set(context, (counts.get(context) ?? 0) + 1);
    }
    const commonest = [...counts].sort((a, b) => b[1] - a[1]).slice(0, TYPICAL);
    const shown = (context) => make("bdi", { dir: direction(/\p{L}/u.test(context) ? context.split(" ") : words.word.slice(0, 50)) }, context);
    return shareColumn(title, commonest.map(([context, count]) => [shown(context), count / places.length]));
  };
  return [column("Word before", [-1, 0]), column("Word after", [0, 1]), column("Frame", [-1, 0, 1])];
}

/** A sign takes the direction of its sentence, which turns a bracket the right way. */
function written(place) {
  const dir = /[\p{L}\p{N}]/u.test(formAt(place)) ? "auto" : direction(range(...sentenceAround(place)).map(formAt));
  return make("bdi", { dir }, formAt(place));
}

function colouredSentence(start, end, kind) {
  const tokens = range(start, end).map((place) => {
    const group = valueAt(kind, place), word = valueAt("word", place), label = schemes[kind].labels[group];
    const properties = { className: "token", style: hue(kind, group), title: label, disabled: word >= words.word.length, onclick: () => openWord(word) };
    return [make("button", properties, written(place), make("small", {}, kind === "tag" ? label : `${group}`)), " "];
  });
  return make("p", { dir: direction(range(start, end).map(formAt)) }, tokens);
}

function concordanceLine(place, kind) {
  const [start, end] = sentenceAround(place), stretch = (from, to) => range(from, to).map(formAt).join(" ");
  const line = make(
    "li", { dir: direction(range(start, end).map(formAt)), tabIndex: 0 },
    make("span", {}, make("span", {}, start < place - WINDOW && "… ", stretch(Math.max(start, place - WINDOW), place))),
    make("span", {}, make("mark", { style: hue(kind, valueAt(kind, place)) }, written(place)), " ", stretch(place + 1, Math.min(end, place + 1 + WINDOW)), end > place + 1 + WINDOW && " …"),
  );
  line.onclick = ({ target }) => {
    if (target.closest(".passage") || !getSelection().isCollapsed) return;
    if (line.children[2]) line.children[2].remove();
    else line.append(make("div", { className: "passage" }, colouredSentence(start, end, kind)));
  };
  line.onkeydown = (event) => event.key === "Enter" && line.onclick(event);
  return line;
}

function concordance(places, kind) {
  if (!places.length) return [make("p", { className: "note" }, "None of the sentences in this report has it.")];
  const by = (step) => () => {
    const keys = new Map(places.map((place) => [place, step ? neighbour(place, step) : fold(formAt(place))]));
    const ranks = new Map([...new Set(keys.values())].sort(new Intl.Collator().compare).map((key, rank) => [key, rank]));
    return [...places].sort((a, b) => ranks.get(keys.get(a)) - ranks.get(keys.get(b)));
  };
  const orders = {
    "at random": () => places, "as in the text": () => [...places].sort((a, b) => a - b),
    "by the word": by(0), "by the word before": by(-1), "by the word after": by(1),
  };
  const body = make("div", {}), choice = make("select", { ariaLabel: "Order" }, Object.keys(orders).map((name) => make("option", {}, name)));
  choice.onchange = () => {
    const lines = make("ol", { className: "lines" });
    body.replaceChildren(lines, inParts(lines, orders[choice.value](), LINES_AT_ONCE, (place) => concordanceLine(place, kind), "sentences"));
  };
  choice.onchange();
  const hint = make("small", {}, "Choose a line to see its whole sentence. In a context, # is a sentence's edge.");
  return [make("h3", {}, "Sentences"), make("div", { className: "controls" }, choice, hint), body];
}

// What opens

function groupView(kind, group) {
  const scheme = schemes[kind], [members, counts] = scheme.members[group], places = text ? placesOf(kind, group) : [];
  const list = wordList(members);
  const more = inParts(list, [...members.keys()], WORDS_AT_ONCE, (i) => wordButton(members[i], counts[i]), "words");
  const beside = (side, edge) => {
    const [others, shares] = scheme[side][group];
    const shown = (other) => (other < scheme.labels.length ? chip(kind, other) : make("span", { className: "chip" }, edge));
    return shareColumn(`${kind} ${side}`, others.map((other, i) => [shown(other), shares[i]]));
  };
  return make(
    "div", {}, make("h3", {}, "Words"), make("div", { className: "members" }, list), more,
    make("div", { className: "contexts" }, beside("before", "(start)"), beside("after", "(end)"), places.length && typicalContexts(places)),
    text && concordance(places, kind),
  );
}

function wordView(word) {
  const memberships = Object.entries(schemes).map(([kind, { members }]) => {
    const found = members.map(([ids, counts], group) => [group, counts[ids.indexOf(word)]]).filter(([, count]) => count);
    const shown = found.sort((a, b) => b[1] - a[1]).map(([group, count]) => [chip(kind, group), " ", found.length > 1 && make("small", {}, `${grouped(count)} `)]);
    return found.length && make("p", { className: `of-${kind}` }, kind === "tag" ? "Tag " : "Class ", shown);
  });
  const doubt = doubts && make(
    "p", { className: "note" }, `Confidence in the class: ${percent(doubts.confidence[word])}. `,
    doubts.rival_probability[word] > 0 && ["Or else ", chip("class", doubts.rival[word]), ` ${percent(doubts.rival_probability[word])}`],
  );
  const places = text ? placesOf("word", word) : [];
  return make(
    "article", {}, make("h2", {}, make("bdi", {}, words.word[word])), make("p", { className: "note" }, counted(words.tokens[word], "token")),
    memberships, doubt,
    make("h3", {}, types > candidates ? `Nearest of the ${grouped(candidates)} commonest words` : "Nearest words"),
    wordList(nearest[word], nearest[word].map((other) => wordButton(other))),
    places.length > 1 && make("div", { className: "contexts" }, typicalContexts(places)),
    text && concordance(places, schemes.tag ? "tag" : "class"),
  );
}

function openWord(word) {
  $("dialog > div").replaceChildren(wordView(word));
  if (!$("dialog").open) $("dialog").showModal();
  $("dialog").scrollTop = 0;
}

let folded;
function search() {
  folded ??= words.word.map(fold);
  const typed = $("input").value.trim(), query = fold(typed);
  const closeness = (word) => (folded[word] === query) + (words.word[word] === typed);
  const found = query ? [...folded.keys()].filter((word) => folded[word].includes(query)) : [];
  const shown = found.sort((a, b) => closeness(b) - closeness(a)).slice(0, MOST_MATCHES);  // then by frequency
  const show = (word) => $("#found").replaceChildren(word === undefined ? "" : wordView(word));
  $("#matches").replaceChildren(found.length > 1 ? wordList(shown, shown.map((word) => wordButton(word, words.tokens[word], () => show(word)))) : "");
  show(shown[0]);
  const missing = words.word.length < types ? "This report has no such word." : "The text has no such word.";
  $("#search > p").textContent = found.length > MOST_MATCHES ? `The first ${MOST_MATCHES} of ${grouped(found.length)} words.`
    : query && !found.length ? missing : "";
}

let passage = 0;
function showPassage(step) {
  passage += step;
  const sentences = range(sentenceAt[passageStarts[passage]], sentenceAt[passageStarts[passage + 1] - 1] + 1);
  $("#passage .passage").replaceChildren(...sentences.map((i) => colouredSentence(sentenceStarts[i], sentenceStarts[i + 1], $("#passage select").value)));
  $("#passage [role=status]").textContent = `${grouped(passage + 1)} of ${grouped(text.passages.length)}`;
  $("#earlier").disabled = passage === 0;
  $("#later").disabled = passage === text.passages.length - 1;
}

for (const group of document.querySelectorAll(".group")) {
  const [kind, number] = group.id.split("-");
  group.ontoggle = () => group.open && group.children.length === 1 && group.append(groupView(kind, Number(number)));
  group.ontoggle();  // it may have been opened while the text was unpacked
}
document.addEventListener("click", ({ target }) => {
  const link = target.closest("a[href^='#']"), goal = link && $(link.hash);
  if (goal || target === $("dialog")) $("dialog").close();
  if (goal?.matches(".group")) goal.open = true;
});
if (text) {
  $("#earlier").onclick = () => showPassage(-1);
  $("#later").onclick = () => showPassage(1);
  $("#passage select").onchange = () => showPassage(0);
  showPassage(0);
}
$("#sampled").textContent = [
  text?.tokens.length < text?.total && `The sentences are a random ${percent(text.tokens.length / text.total)} of the text.`,
  words.word.length < types && `Only the ${grouped(words.word.length)} commonest words are listed.`,
].filter(Boolean).join(" ");
Object.assign($("input"), { oninput: search, disabled: false });
