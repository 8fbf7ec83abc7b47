// Keeping answers in the browser, and saving them as CSV. A run is one listener's one test:
// {listener, test, started, changed, isOpen, trials, answers}. Each run has a key of its own, so
// that two tabs never write over each other's answers.

const COLUMNS = [
  ...["listener", "test", "trial", "file", "a", "b", "x", "answer", "outcome", "seconds"],
  ...["report", "started", "a_description", "b_description"],
];
const KEY_PREFIX = `vlbr/${data.reportId}/`;

// By key, the runs that the browser has refused to store.
const unstored = new Map();

const personOf = (listener) => listener.toLowerCase();
const keyOf = ({ listener, test }) => `${KEY_PREFIX}${test}/${personOf(listener)}`;
const isFinished = (run) => run.answers.length === run.trials.length;

function storedRuns() {
  try {
    const entries = Object.entries(localStorage).filter(([key]) => key.startsWith(KEY_PREFIX));
    return entries.map(([key, text]) => [key, JSON.parse(text)]);
  } catch {
    return [];
  }
}

// The one that changed last comes first.
const allRuns = () =>
  [...new Map([...storedRuns(), ...unstored]).values()].sort((a, b) => b.changed - a.changed);

const findRun = (wanted) => allRuns().find((run) => keyOf(run) === keyOf(wanted));

function storeRun(run) {
  const stamped = { ...run, changed: Date.now() };
  try {
    localStorage.setItem(keyOf(run), JSON.stringify(stamped));
    unstored.delete(keyOf(run));
  } catch {
    unstored.set(keyOf(run), stamped);
  }
}

function eraseRun(run) {
  unstored.delete(keyOf(run));
  if (new Map(storedRuns()).has(keyOf(run))) localStorage.removeItem(keyOf(run));
}

function rowsOf({ listener, test, started, trials, answers }) {
  return answers.map(({ answer, outcome, seconds }, index) => {
    const { example, a, b, x } = trials[index];
    const played = [a, b, x].map((system) => systems[system] ?? "");
    return [
      ...[listener, test, index + 1, examples[example].name, ...played, answer, outcome, seconds],
      ...[data.reportId, started, data.descriptions[a], data.descriptions[b]],
    ];
  });
}

// An apostrophe keeps a spreadsheet from running a cell as a formula.
function csvCell(value) {
  const text = String(value).replace(/^(?=[\t\r\n]|\s*[-=+@＝＋－＠])/, "'");
  return `"${text.replaceAll('"', '""')}"`;
}

// One listener's runs. They stay stored, since a page cannot know that its file was saved.
function download(runs) {
  const lines = [COLUMNS, ...runs.flatMap(rowsOf)].map((row) => `${row.map(csvCell).join(",")}\r\n`);
  // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  const name = runs[0].listener.replace(/[^\p{L}\p{M}\p{N}]+/gu, "_");
  element("a", { href, download: `vlbr-answers-${data.reportId}-${name}.csv` }).click();
}

addEventListener("beforeunload", (event) => {
  if ([...unstored.values()].some((run) => run.answers.length)) event.preventDefault();
});
