// The screens of the blind tests. Each is drawn from the stored runs, so a reload changes nothing.
// Which system a button plays is never written into the page.

const DOUBLE_TAP_MS = 500;

const speaker = new Audio();
// The run on this tab's screen, if any.
let current = null;
let settling = null;

function show(run, status = "") {
  // In the report, Back may have moved the address to the results while the test stayed in view.
  if (current && location.hash !== "#listen") {
    history.replaceState(null, "", "#listen");
    dispatchEvent(new Event("hashchange"));
  }
  current = run;
  speaker.pause();
  document.body.classList.toggle("testing", Boolean(run));
  byId("trial").hidden = !run;
  byId("lobby").hidden = Boolean(run);
  byId("unstored").hidden = unstored.size === 0;
  if (run) showTrial(run);
  else showLobby(status);
}

// After a tap. The second half of a double tap must not land on the next screen.
function advance(run, status) {
  document.body.classList.add("settling");
  clearTimeout(settling);
  settling = setTimeout(() => document.body.classList.remove("settling"), DOUBLE_TAP_MS);
  show(run, status);
  scrollTo(0, 0);
}

// A listener takes each test once: starting it again goes on where they stopped.
function openRun(listener, test) {
  const started = new Date().toISOString();
  const run = findRun({ listener, test }) ?? { listener, test, started, trials: drawTrials(test), answers: [] };
  if (isFinished(run)) {
    const { title } = TESTS[test];
    return advance(null, `${run.listener} has finished the ${title} test. If that is not you, give another name.`);
  }
  storeRun({ ...run, isOpen: true });
  advance(run);
}

function closeRun(run) {
  storeRun({ ...run, isOpen: false });
  const next = isFinished(run) ? "Please download your answers." : "You can go on later.";
  advance(null, `Thank you, ${run.listener}. ${next}`);
}

// Another tab may have gone on with this run, or erased it, and its answers stand.
function catchUp() {
  const stored = current && findRun(current);
  if (stored && stored.started === current.started && stored.answers.length === current.answers.length) return false;
  show(stored && !isFinished(stored) ? stored : null);
  return true;
}

function showTrial(run) {
  const index = run.answers.length;
  const [test, trial, began] = [TESTS[run.test], run.trials[index], performance.now()];
  const choices = test
    .choices(trial)
    .map(([label, ...meaning]) => element("button", { disabled: true, onclick: () => record(...meaning) }, label));
  const samples = Object.entries(test.samples).map(([slot, label]) => {
    const button = element("button", { onclick: () => play(button, trial[slot]) }, `▶ ${label}`);
    return button;
  });

  function play(button, system) {
    for (const sample of samples) sample.classList.toggle("playing", sample === button);
    speaker.src = examples[trial.example].sounds[system];
    speaker.onended = () => {
      button.className = "heard";
      if (!samples.every((sample) => sample.classList.contains("heard"))) return;
      for (const choice of choices) choice.disabled = false;
      byId("hint").textContent = "Listen again as often as you like, then answer.";
    };
    speaker.play().catch((error) => {
      if (error.name !== "AbortError") byId("hint").textContent = `Cannot play: ${error.message}`;
    });
  }

  function record(answer, outcome) {
    if (catchUp()) return;
    const seconds = ((performance.now() - began) / 1000).toFixed(1);
    const next = { ...run, isOpen: true, answers: [...run.answers, { answer, outcome, seconds }] };
    if (isFinished(next)) return closeRun(next);
    storeRun(next);
    advance(next);
  }

  byId("progress").textContent = `${run.listener}: Trial ${index + 1} of ${run.trials.length}`;
  byId("question").textContent = test.question;
  byId("hint").textContent = "Hear each one to its end before you answer.";
  byId("samples").replaceChildren(...samples);
  byId("choices").replaceChildren(...choices);
  samples[0].focus();
}

function showLobby(status) {
  const runs = allRuns();
  const people = new Set(runs.map((run) => personOf(run.listener)));
  const runsOf = (person) => runs.filter((run) => personOf(run.listener) === person);
  byId("saved").replaceChildren(...[...people].map((person) => listenerCard(runsOf(person))));
  byId("status").textContent = status;
  if (status) byId("status").focus();
}

function listenerCard(runs) {
  const [{ listener }] = runs;
  const tally = (run) => `${TESTS[run.test].title} ${run.answers.length} of ${run.trials.length}`;
  const resume = (run) =>
    element("button", { onclick: () => openRun(listener, run.test) }, `Continue ${TESTS[run.test].title}`);
  const erase = () => {
    if (!confirm(`Erase the answers of ${listener} from this browser?`)) return;
    runs.forEach(eraseRun);
    advance(null);
  };
  const disabled = runs.every((run) => run.answers.length === 0);
  return element(
    "article",
    {},
    element("p", {}, element("b", {}, listener), `: ${runs.map(tally).join(", ")}`),
    element(
      "div",
      { className: "row" },
      ...runs.filter((run) => !isFinished(run)).map(resume),
      element("button", { disabled, onclick: () => download(runs) }, "Download CSV"),
      element("button", { className: "quiet", onclick: erase }, "Erase"),
    ),
  );
}

byId("setup").addEventListener("submit", (event) => {
  event.preventDefault();
  const listener = byId("listener").value.trim().normalize();
  byId("listener").value = "";
  openRun(listener, new FormData(event.target).get("test"));
});
byId("stop").addEventListener("click", () => catchUp() || closeRun(current));
addEventListener("storage", catchUp);
addEventListener("pageshow", catchUp);
show(allRuns().find((run) => run.isOpen) ?? null);
