// The three tests, and the trials that one listener gets. A trial is {example, a, b, x}: the index
// of a recording, and the system behind each button.

const DEGRADATION = [
  "5 No audible degradation",
  "4 Audible, not annoying",
  "3 Slightly annoying",
  "2 Annoying",
  "1 Very annoying",
];

function shuffled(items) {
  const result = [...items];
  for (let i = result.length - 1; i > 0; i--) {
    const j = Math.floor(Math.random() * (i + 1));
    [result[i], result[j]] = [result[j], result[i]];
  }
  return result;
}

// Every two coded systems. A lone one is paired with the original.
function pairs() {
  const rivals = [...systems.keys()].slice(systems.length > 2 ? 1 : 0);
  return rivals.flatMap((a, i) => rivals.slice(i + 1).map((b) => [a, b]));
}

// As many recordings, at random, as each of `count` systems or pairs can have within the limit.
const drawExamples = (count) =>
  shuffled(examples.keys()).slice(0, Math.max(1, Math.floor(data.mostTrials / count)));

// All systems are rated on the same recordings. The original is too, as a hidden reference.
const ratingTrials = () =>
  drawExamples(systems.length).flatMap((example) => systems.map((_, b) => ({ example, a: 0, b })));

// Each pair has recordings of its own, so that a listener hears many even with few trials a pair.
function pairTrials() {
  const all = pairs();
  return all.flatMap((pair) =>
    drawExamples(all.length).map((example) => {
      const [a, b] = shuffled(pair);
      return { example, a, b };
    }),
  );
}

// For each test: its trials, its buttons, and each choice's [label, answer, outcome].
const TESTS = {
  dmos: {
    title: "DMOS",
    question: "How much is the sample degraded from the reference?",
    trials: ratingTrials,
    samples: { a: "Reference", b: "Sample" },
    choices: () => DEGRADATION.map((label) => [label, label[0], label[0]]),
  },
  abx: {
    title: "ABX",
    question: "Is X the same as A or as B?",
    trials: () => pairTrials().map((trial) => ({ ...trial, x: shuffled([trial.a, trial.b])[0] })),
    samples: { a: "A", b: "B", x: "X" },
    choices: ({ a, b, x }) => [
      ["X is A", "a", x === a ? "right" : "wrong"],
      ["X is B", "b", x === b ? "right" : "wrong"],
    ],
  },
  preference: {
    title: "Preference",
    question: "Which has the better overall quality?",
    trials: pairTrials,
    samples: { a: "A", b: "B" },
    choices: ({ a, b }) => [
      ["A is better", "a", systems[a]],
      ["They sound the same", "same", ""],
      ["B is better", "b", systems[b]],
    ],
  },
};

const drawTrials = (test) => shuffled(TESTS[test].trials()).slice(0, data.mostTrials);
