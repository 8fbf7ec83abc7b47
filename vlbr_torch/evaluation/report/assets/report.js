// The results and the examples.

const { report } = data;
const codec = systems[1];

const MEASURES = [
  ["distortion_db", "Mel-cepstral distortion, dB", 2],
  ["energy_error_db", "Energy error, dB", 2],
  ["pitch_error_cents", "Pitch error, cents", 0],
  ["voicing_error_percent", "Voicing error, %", 1],
];

// Where a rival was compared in another band than the codec, the codec's figure in that band too.
const hasOtherBands = report.files.some((file) => new Set(Object.values(file.band_hz).map(String)).size > 1);
const SAME_BAND = hasOtherBands ? [["vlbr_distortion_db", `Distortion of ${codec} in that band, dB`, 2]] : [];

const INTELLIGIBILITY = [
  ["word_error_percent", "Word error, %", 1],
  ["added_word_error_percent", "Added by coding", 1],
  ["rhyme_percent", "Rhyme test, %", 1],
  ["estoi", "ESTOI", 2],
  ["stoi", "STOI", 2],
  ["pesq", "PESQ", 2],
  ["mos", "Predicted MOS", 2],
  ["speaker", "Speaker similarity", 2],
].filter(([key]) => key in report.measures[codec]);

// On a phone each row is a card, whose cells show their titles.
function table(titles, rows, className = "cards") {
  const cell = (content, index) => {
    const node = element("td", {}, content);
    node.dataset.title = titles[index];
    return node;
  };
  const body = element("tbody", {});
  for (const cells of rows) body.append(element("tr", {}, ...cells.map(cell)));
  const head = element("thead", {}, element("tr", {}, ...titles.map((title) => element("th", {}, title))));
  return element("div", { className: "scroll" }, element("table", { className }, head, body));
}

const figure = (value, digits) => (value === null ? "–" : value.toFixed(digits));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const isOurs = (name) => report.systems[name].identity === report.identity;
const setRate = (name) => (name === "original" ? "" : figure(report.systems[name].bits_per_second.mean, 0));
// A peer's rate is nominal, and that of a folder of decoded files is unknown.
const fileRate = (file, name) =>
  isOurs(name) ? figure((8 * file.bytes_by_system[name]) / file.seconds, 0) : setRate(name);

function interval({ mean, low, high }, digits) {
  const range = low === null ? "" : ` (${figure(low, digits)} to ${figure(high, digits)})`;
  return element("span", {}, figure(mean, digits), element("span", { className: "note" }, range));
}

const shown = new Set(examples.map((example) => example.file));
const fileName = ({ name }, index) =>
  element("div", { className: "name", title: name }, shown.has(index) ? element("a", { href: `#example-${index}` }, name) : name);

// What the recogniser heard from each system, marked where it is not what was said.
function heardWords({ alignment = {} }) {
  const marked = ([said, heard]) =>
    said === heard
      ? [said]
      : [said && element("del", {}, said), heard && element("ins", {}, heard)].filter(Boolean);
  const line = (name) => [
    element("dt", {}, name),
    element("dd", {}, ...alignment[name].flatMap(marked).flatMap((run) => [run, " "])),
  ];
  return element("dl", {}, ...systems.filter((name) => Object.hasOwn(alignment, name)).flatMap(line));
}

function wordsChanged({ alignment = {} }) {
  const text = (runs, side) => runs.map((run) => run[side]).filter(Boolean).join(" ");
  const before = (runs) => (alignment.original ? text(alignment.original, 1) : text(runs, 0));
  return Object.values(alignment).some((runs) => text(runs, 1) !== before(runs));
}

function showIntelligibility() {
  const against = {
    transcript: "of the transcripts",
    original: "that the recogniser hears in the originals, as the set has no transcripts",
  }[report.word_reference];
  byId("method").append(
    against ? `Word error is over the ${counted(report.words, "word")} ${against}. ` : "",
    "ESTOI and STOI are 1 at best. In brackets are 95 % bootstrap intervals.",
  );
  const systemRow = ([name, figures]) => [
    name,
    setRate(name),
    ...INTELLIGIBILITY.map(([key, , digits]) => (figures[key] ? interval(figures[key], digits) : "")),
  ];
  const rows = systems
    .map((name, index) => [name, index ? report.measures[name] : report.original])
    .filter(([, figures]) => Object.keys(figures).length);
  const titles = INTELLIGIBILITY.map(([, title]) => title);
  byId("intelligibility").append(table(["System", "bit/s", ...titles], rows.map(systemRow)));
  if (data.curve) byId("curve").append(element("img", { src: data.curve, alt: "The table's figures against the bit rate" }));

  report.files.forEach((file, index) => {
    if (!wordsChanged(file)) return;
    const title = element("h3", {}, fileName(file, index));
    byId("changed").append(title, heardWords(file));
    byId("changes").hidden = false;
  });
}

function showResults() {
  const total = report.bits_per_second.mean;
  const asked = report.bitrate === null ? "" : `, asked for ${report.bitrate} bit/s,`;
  byId("headline").append(
    `Model ${report.model}${asked} coded ${counted(report.files.length, "recording")} `,
    `(${figure(report.seconds, 1)}\u00a0s) at `,
    element("b", {}, `${figure(total, 0)} bit/s`),
    codec === "vlbr" ? "." : `, as ${codec}.`,
  );
  byId("provenance").append(
    `${report.id}, vlbr-torch ${report.version}, model identity ${report.identity.slice(0, 16)}`,
    report.recognizer ? `, recogniser ${report.recognizer}` : "",
  );

  const layers = Object.entries(report.bits_per_second_by_layer);
  const largest = Math.max(...layers.map(([, bits]) => bits));
  const layerRow = ([name, bits]) => {
    const bar = element("div", { className: "bar" });
    bar.style.width = `${(100 * bits) / largest}%`;
    return [name, figure(bits, 1), figure((100 * bits) / total, 0), bar];
  };
  byId("layers-title").append(codec);
  byId("layers").append(table(["Layer", "bit/s", "%", ""], layers.map(layerRow), ""));

  const [distortion, ...otherMeasures] = MEASURES;
  const distances = [distortion, ...SAME_BAND, ...otherMeasures];
  const systemRow = (name) => [
    name,
    report.bands_hz[name].map((band) => band.join("–")).join(", "),
    ...distances.map(([key, , digits]) =>
      key in report.measures[name] ? interval(report.measures[name][key], digits) : "",
    ),
  ];
  const titles = ["System", "Band, Hz", ...distances.map(([, title]) => title)];
  byId("measures").append(table(titles, systems.slice(1).map(systemRow)));

  if (report.scorer) {
    const scored = systems.filter((name) => Object.hasOwn(report.scorer_by_system, name));
    const outputs = scored.map((name) => report.scorer_by_system[name]);
    const keys = [...new Set(outputs.flatMap(Object.keys))];
    const rows = keys.map((key) => [key, ...outputs.map((output) => JSON.stringify(output[key]) ?? "")]);
    byId("scorer").append(table(["Figure", ...scored], rows));
    byId("scorer").hidden = false;
  }

  const perFile = [...INTELLIGIBILITY.filter(([key]) => !key.startsWith("added")), ...MEASURES];
  const fileRows = (file, index) =>
    systems.slice(1).map((name) => [
      name === codec ? fileName(file, index) : "",
      name,
      figure(file.seconds, 1),
      String(file.bytes_by_system[name] ?? "–"),
      fileRate(file, name),
      ...perFile.map(([key, , digits]) => figure(file.measures[name][key], digits)),
    ]);
  const columns = ["Name", "System", "Seconds", "Bytes", "bit/s", ...perFile.map(([, title]) => title)];
  byId("files").append(table(columns, report.files.flatMap(fileRows)));
}

function showExample({ file: index, cut_at: cut, picture, sounds }) {
  const file = report.files[index];
  const player = (src, system) =>
    element(
      "figure",
      {},
      element("figcaption", { className: "note" }, systems[system]),
      element("audio", { controls: true, preload: "metadata", src, ariaLabel: systems[system] }),
    );
  const size = `${codec} sent ${figure(file.seconds, 1)} s in ${file.bytes} bytes, ${fileRate(file, codec)} bit/s.`;
  const alt = `Spectrograms with pitch, the original above ${codec}. Phones sent: ${file.phones}`;
  byId("examples").append(
    element(
      "article",
      { id: `example-${index}` },
      element("h2", { className: "name" }, file.name),
      element("p", {}, file.text),
      heardWords(file),
      element("p", { className: "note" }, size, cut ? ` The first ${cut} s are shown.` : ""),
      element("div", { className: "row" }, ...sounds.map(player)),
      element("div", { className: "scroll", tabIndex: 0 }, element("img", { src: picture, alt })),
    ),
  );
}

function pauseOthers(playing) {
  for (const audio of document.querySelectorAll("audio")) if (audio !== playing) audio.pause();
}

function showSection() {
  const target = byId(location.hash.slice(1));
  const current = target?.closest("section") ?? byId("results");
  for (const section of document.querySelectorAll("section")) section.hidden = section !== current;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${current.id}`;
  }
  pauseOthers(null);
  (target?.matches("article") ? target : document.documentElement).scrollIntoView();
}

showResults();
showIntelligibility();
examples.forEach(showExample);
showSection();
addEventListener("hashchange", showSection);
addEventListener("play", (event) => pauseOthers(event.target), true);
