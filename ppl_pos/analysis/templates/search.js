const MOST_ROWS = 50;
const words = JSON.parse(document.getElementById("words").textContent);
const [input, message, table] = ["input", "p", "table"].map((tag) => document.querySelector(`#search ${tag}`));
const fold = (text) => text.normalize("NFC").toLowerCase();
const percent = (share) => `${Math.round(100 * share)}%`;
const folded = words.word.map(fold);

function addRow(i) {
  const rival = words.rival_probability[i] > 0
    ? `${words.labels[words.rival[i]]} (${percent(words.rival_probability[i])})` : "";
  const cells = [words.word[i], words.tokens[i].toLocaleString("en"), words.labels[words.class[i]], percent(words.confidence[i]), rival];
  const row = table.tBodies[0].insertRow();
  cells.forEach((text, column) => Object.assign(row.insertCell(), { textContent: text, className: column % 2 ? "number" : "" }));
}

input.addEventListener("input", () => {
  const query = fold(input.value.trim());
  const found = query ? [...folded.keys()].filter((i) => folded[i].includes(query)) : [];
  found.sort((a, b) => (folded[b] === query) - (folded[a] === query));  // stable, so then by frequency
  table.tBodies[0].replaceChildren();
  found.slice(0, MOST_ROWS).forEach(addRow);
  table.hidden = !found.length;
  message.textContent = found.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${found.length} words.`
    : query && !found.length ? "The text has no such word." : "";
});
