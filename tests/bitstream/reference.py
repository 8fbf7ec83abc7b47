"""A second parser, written from docs/format.md. It is slow, and shares no code with the first."""

import json
from itertools import accumulate

from safetensors.numpy import load_file

ENGLISH = [1] * 16 + [2] * 7 + [3] * 8 + [4] * 9
SONORANT = {"sonorant", "nasal", "liquid", "glide", "approximant", "lateral"}
FIXED = {
    "live_length": [{0: 7, 2: 48, 6: 160, 14: 7, 30: 8}.get(symbol, 1) for symbol in range(31)],
    "live_place": [192, 47, 8, 6, 2, 1],
    "live_resolution": [32, 208, 16],
}
LEARNED = {"live_resolution": [240, 12, 4]}


def ceil(a, b):
    return -(-a // b)


def bits(n):
    return n.bit_length()


def clip(x, low, high):
    return min(max(x, low), high)


def layer(x, matrix, *terms):
    sums = [
        sum(a * b for a, b in zip(x, column, strict=True)) for column in zip(*matrix, strict=True)
    ]
    return [total // 4096 + sum(term[i] for term in terms) for i, total in enumerate(sums)]


def squash(n):
    return [0, 1, 2, 3, 4, 4, 5, 5, 5, 6][min(abs(n), 9)] * (1 if n > 0 else -1)


def broad_class(line):
    classes = set(line.split()[1:])
    return 1 if "vowel" in classes else 4 if "unvoiced" in classes else 3 - bool(classes & SONORANT)


class Parser:
    """Gives a stream's fields as plain lists, in the order of the fields of a message."""

    def __init__(self, folder):
        config = json.loads((folder / "config.json").read_text())
        self.identity, self.settings = bytes.fromhex(config["identity"]), config["parts"]["coder"]
        listed = [broad_class(line) for line in self.settings.get("phones", [])]
        self.classes = [0, *(listed or ENGLISH), 5, 6]
        self.edge = len(self.classes) - 2
        stored = load_file(folder / "weights.safetensors")
        arrays = {k[6:]: v.tolist() for k, v in stored.items() if k.startswith("coder/")}
        self.weights, self.codebook = arrays["predictor"], arrays.get("codebook", [])
        self.model = {k[6:]: arrays.pop(k) for k in [*arrays] if k.startswith("model.")}
        self.tables = {
            (name, *key[1 : 1 + key[0]]): row
            for name in {k.partition(".")[0] for k in arrays if "." in k}
            for key, row in zip(
                arrays[f"{name}.contexts"], arrays[f"{name}.frequencies"], strict=True
            )
        }
        for name, shares in (FIXED | (LEARNED if self.model else {})).items():
            self.tables[name,] = [128 * share for share in shares]

    def file(self, data):
        assert data[:2] == bytes(
            [(0xB0 if self.model else 0xA0) + self.identity[0] % 16, self.identity[1]]
        )
        assert data[2:4] == self.check(data[:2] + data[4:])
        self.begin(data[4:])
        states, syllables, voicing, voices = self.layout(**self.settings["layout"])
        durations, states = self.timing(states)
        self.samples = self.hop * sum(durations) - self.uniform(self.hop)
        self.lay_out(durations)
        syllables = self.syllables() if syllables else []
        voicing = self.voicing() if voicing else []
        pitch = self.pitch("", syllables)
        voices = self.voices() if voices else []
        detail = []
        if self.symbol("has_detail"):
            depth = 1 + self.uniform(16)
            detail = self.detail(
                "", depth, self.uniform(self.rows) if self.symbol("cut") else self.rows
            )
        if self.model:
            detail = self.codes(self.depths())
        assert len(data) <= max(4 + self.taken + 1, ceil(self.samples, 64_000))
        return [
            self.samples,
            self.hop,
            self.phones,
            durations,
            pitch,
            states,
            syllables,
            voicing,
            voices,
            detail,
        ]

    def packet(self, data):
        assert data[-2:] == self.check(data[:-2])
        self.begin(data[:-2])
        sequence = self.uniform(60)
        usual = self.settings["layout"] | {"syllables": 0, "voices": self.settings["vectors"]}
        states, _, voicing, voices = self.layout(**usual)
        self.samples = 1 + self.uniform(5119) if self.symbol("packet_short") else 5120
        durations, states = self.timing(states) if states else (self.packet_phones(), [])
        self.lay_out(durations)
        voicing = self.voicing() if voicing else []
        pitch = self.pitch("packet_", [])
        level = self.symbol("level")
        voice = [self.symbol("voice", 4 * sequence % 24 + j) - 3 for j in range(4 * voices)]
        depth = self.symbol("packet_depth")
        detail = self.detail("packet_", depth, self.rows) if depth else []
        message = [
            self.samples,
            self.hop,
            self.phones,
            durations,
            pitch,
            states,
            [],
            voicing,
            [],
            detail,
        ]
        return [sequence, message, level, voice]

    def packet2(self, data):
        high, low = self.check(data[:-2])
        assert list(data[-2:]) == [high, 255 - low]
        number = 256 * data[0] + data[1]
        self.begin(data[2:-2])
        length = 1280 + 640 * self.symbol("live_length")
        place = self.symbol("live_place")
        first, last, copy = place in (2, 5), place >= 3, place in (1, 4)
        own = 1 + self.uniform(length) if last else length
        usual = {"states": 0, "voicing": 0, "voices": self.settings["vectors"]}
        _, labelled, _, voices = self.layout(**self.settings["layout"] | usual)
        self.samples = length * copy + own
        durations = self.packet_phones()
        self.lay_out(durations)
        labels = self.syllables() if labelled else []
        resolution = 2 if length % 1280 else self.symbol("live_resolution")
        pitch = [resolution, self.knots("packet_", resolution, [])]
        message = [self.samples, self.hop, self.phones, durations, pitch, [], labels, [], [], []]
        level, n = self.symbol("level"), ceil(length, 1280)
        voice = [self.symbol("voice", (number * n + i) % 24) - 3 for i in range(n * voices)]

        cut = length * copy
        kept = [i for i, end in enumerate(self.end) if end > cut]
        self.phones, self.samples = [self.phones[i] for i in kept], own
        self.lay_out([(self.end[i] - max(self.start[i], cut)) // self.hop for i in kept])
        depth = self.symbol("packet_depth")
        if self.model:
            detail = self.codes([depth] * self.rows)
        else:
            detail = self.detail("packet_", depth, self.rows) if depth else []
        assert len(data) - 4 <= self.taken + 1
        return [number, length, first, last, copy, message, level, voice, detail]

    def check(self, data):
        crc = 256 * self.identity[2] + self.identity[3]
        for byte in data:
            crc ^= byte << 8
            for _ in range(8):
                crc = crc << 1 ^ (0x11021 if crc & 0x8000 else 0)
        return bytes([255 - (crc >> 8), 255 - (crc & 255)])

    def begin(self, payload):
        self.data, self.taken = payload + bytes(5), 0
        self.code, self.width = int.from_bytes(self.data[:5], "big"), 2**40

    def narrow(self, total, start, frequency):
        unit = self.width // total
        self.code, self.width = self.code - unit * start, unit * frequency
        while self.width < 2**32:
            self.code, self.width = 256 * self.code + self.data[5 + self.taken], 256 * self.width
            self.taken += 1

    def symbol(self, *key):
        while key not in self.tables:
            key = key[:-1]
        row, target = self.tables[key], self.code // (self.width // 32768)
        found = next(s for s, end in enumerate(accumulate(row)) if target < end)
        self.narrow(32768, sum(row[:found]), row[found])
        return found

    def uniform(self, n):
        if n > 65536:
            high = 65536 * self.uniform(ceil(n, 65536))
            return high + self.uniform(min(65536, n - high))
        target = self.code // (self.width // n)
        self.narrow(n, target, 1)
        return target

    def number(self, *key):
        s = self.symbol(*key)
        if s < 16:
            return s
        e = s // 4 - 2 if s < 36 else 9 + self.uniform(20)
        return (4 + s % 4 if s < 36 else 1) * 2**e + self.uniform(2**e)

    def lay_out(self, durations):
        self.end = [self.hop * frames for frames in accumulate(durations)]
        self.start, self.rows = [0, *self.end[:-1]], ceil(self.samples, 640)
        self.vowels = [i for i, phone in enumerate(self.phones) if self.classes[phone] == 1]

    def at(self, t):
        return sum(end <= t for end in self.end[:-1])

    def covered(self, classes, a, b):
        spans = zip(self.phones, self.start, self.end, strict=True)
        return sum(
            max(0, min(b, end) - max(a, start))
            for p, start, end in spans
            if self.classes[p] in classes
        )

    def layout(self, hop, states, syllables, voicing, voices):
        if self.symbol("layout"):
            if self.uniform(2):
                hop, states = 16 + self.uniform(4080), self.uniform(9)
            syllables, voicing, voices = (self.uniform(2) for _ in range(3))
        self.hop = hop
        return states, syllables, voicing, voices

    def timing(self, count):
        phones = [self.edge] * 4
        while (phone := self.symbol("phone", *phones[:-5:-1])) != self.edge:
            phones.append(phone)
        self.phones, durations, states = phones[4:], [0], []
        for before, phone, after in zip(
            phones[3:], self.phones, [*phones[5:], self.edge], strict=False
        ):
            if count:
                states.append(self.states(count, phone, after))
                durations.append(sum(states[-1]))
            else:
                context = (
                    phone,
                    self.classes[after],
                    self.classes[before],
                    min(bits(durations[-1]), 6),
                    after,
                )
                durations.append(1 + self.number("duration", *context))
        return durations[1:], states

    def states(self, count, phone, after):
        if self.codebook and len(self.codebook[0]) == count:
            row = self.symbol("codeword", phone == 0 or after == self.edge, phone)
            if row < len(self.codebook):
                return self.codebook[row]
        d = [0]
        for j in range(count):
            d.append(self.number("state", j, phone, self.classes[after], min(bits(d[-1]), 6)))
        return d[1:]

    def packet_phones(self):
        phones, durations = [self.edge + 1] * 4, []
        for frame in range(ceil(self.samples, self.hop)):
            n = len(durations)
            context = (n >= 2, min(sum(durations[-1:]), 12), phones[-1], self.classes[phones[-2]])
            if frame == 0 or self.symbol("packet_boundary", *context):
                key = ("packet_phone", n, phones[-1]) if n < 2 else ("phone", *phones[:-5:-1])
                phones.append(self.symbol(*key))
                durations.append(0)
            durations[-1] += 1
        self.phones = phones[4:]
        return durations

    def syllables(self):
        marks = [(i, p) for i, p in enumerate([*self.phones, 0]) if self.classes[p] <= 1]
        labels, p, e = [], 8, 8
        for n, (i, phone) in enumerate(marks):
            if phone:
                place = (marks[n - 1][1] == 0) + 2 * (marks[n + 1][1] == 0)
                length = min((self.end[i] - self.start[i]) // 800, 3)
                p = self.symbol("pitch_label", place, p, e, length)
                e = self.symbol("energy_label", length, p, phone, place)
                labels.append([p, e])
        return labels

    def voicing(self):
        runs, classes = [0], [self.classes[p] for p in [*self.phones, 0]]
        for i, phone in enumerate(self.phones):
            frames = (self.end[i] - self.start[i]) // self.hop
            for since in range(frames):
                until = frames - 1 - since
                side = (
                    (1 + min(until // 2, 4), classes[i + 1])
                    if until < since
                    else (-min(since // 2, 4), classes[i - 1])
                )
                if self.symbol(
                    "voicing", len(runs) % 2 == 0, classes[i], *side, min(bits(runs[-1]), 5), phone
                ):
                    runs.append(0)
                runs[-1] += 1
        return runs

    def pitch(self, prefix, labels):
        kind = self.symbol(prefix + "pitch_kind")
        return (
            []
            if kind == 4
            else self.accents()
            if kind == 3
            else [kind, self.knots(prefix, kind, labels)]
        )

    def knots(self, prefix, resolution, labels):
        spacing, step, count = [(2560, 150, 29), (1280, 100, 43), (640, 75, 57)][resolution]
        middles = [(self.start[i] + self.end[i]) // 2 for i in self.vowels]
        r = self.symbol("register")
        value = r * (count // 14) + self.uniform(count // 14 + (r == 13))
        values, mean, heard, change, last = [value], 16 * value, 1, 0, 0
        for t in range(spacing, self.samples + spacing, spacing):
            sound, n = 0, self.covered((1, 2), t - spacing // 2, t + spacing // 2)
            if self.covered((1, 2, 3, 4), t - spacing, t + spacing):
                sound = 1 + ceil(3 * n, spacing) + n // spacing
            pull = (mean - 16 * value + 16) // 32
            if labels:
                nearest = sum(
                    t >= (middles[s] + middles[s - 1]) // 2 for s in range(1, len(labels))
                )
                pull = (
                    self.settings["label_cents"][labels[nearest][0]] + step // 2
                ) // step - value
            context = (sound + 6 * (heard == 1), bool(labels), squash(pull), squash(change))
            s = self.symbol(prefix + "knot", resolution, *context, (last + 1) // 2)
            change = self.uniform(count) - value if s == 25 else s - 12
            value, last = value + change, sound
            if sound > 1:
                heard = min(heard + 1, 32)
                mean += (16 * value - mean) // heard
            values.append(value)
        return values

    def accents(self):
        accents, left, start, amplitude = [], len(self.vowels), 0, 0
        while not accents or self.symbol("accent_follows", left > 0):
            syllables = self.symbol("accent_size", min(max(left, 0), 6))
            left -= syllables
            start = (
                start + self.symbol("accent_start", bool(accents), amplitude // 4, start // 4)
            ) % 64
            amplitude = self.symbol("accent_amplitude", min(syllables, 3))
            tilt = self.symbol("accent_tilt", amplitude > 0, amplitude)
            peak = self.symbol("accent_peak", amplitude > 0, tilt)
            accents.append([syllables, start, amplitude, tilt, peak])
        return accents

    def voices(self):
        voices, start = [], 0
        while True:
            level, left = self.symbol("level"), self.rows - start - 1
            vector = [self.symbol("voice", j) - 3 for j in range(self.symbol("voice_size"))]
            voices.append([start, level, vector])
            if not (left > 0 and self.symbol("voice_follows", bits(left))):
                return voices
            start += 1 + self.number("voice_gap")

    def detail(self, prefix, depth, full):
        rows = [[0] * depth]
        for r in range(self.rows):
            i = [self.at(640 * r + d) for d in (-160, 160, 480, 800)]
            a, c = rows[-1], [0] * depth
            rows.append(c)
            paused = not any(self.phones[ij] for ij in i)
            if paused and not self.symbol(prefix + "pause_codes", r in (0, self.rows - 1)):
                continue
            contexts = [self.edge * j + self.phones[ij] for j, ij in enumerate(i)]
            contexts.append(
                4 * self.edge
                + (i[0] != i[1])
                + 2 * (i[1] != i[2])
                + 4 * (i[2] != i[3])
                + 8 * (r == 0)
            )
            for k in range(depth - (r >= full)):
                terms = [(context, 1) for context in contexts]
                terms += [(4 * self.edge + 16 + j, c[j]) for j in range(k)] + [
                    (4 * self.edge + 32 + j, a[j]) for j in range(k + 1)
                ]
                mean = sum(self.weights[row][k][0] * x for row, x in terms)
                spread = sum(self.weights[row][k][1] * abs(x) for row, x in terms)
                c[k] = self.symbol("detail", mean // 256, spread // 256, k) - 3
        return rows[1:]

    def depths(self):
        depths = []
        while left := self.rows - len(depths):
            falls = depths and depths[-1] and self.symbol("depth_falls")
            d = depths[-1] - 1 if falls else self.uniform(len(self.model["carry"]) + 1)
            ends = left > 1 and self.symbol("depth_changes", bool(depths))
            depths += [d] * (1 + self.uniform(left - 1) if ends else left)
        return depths

    def codes(self, depths):
        m, most = self.model, len(self.model["carry"])
        rows, v = [], [[0] * most] * 8
        for r, d in enumerate(depths):
            recent = list(zip(*v[-8:], strict=True))
            x = v[-1] + v[-2] + [sum(each) // 8 for each in recent]
            x += [sum(map(abs, each)) // 8 for each in recent]
            times = enumerate((160, 480, -480, -160)[: 4 if r else 2])
            phones = [
                m["phones"][self.edge * j + self.phones[self.at(640 * r + t)]] for j, t in times
            ]
            h = layer(x, m["past"], m["depths"][d], m["ages"][min(r, 8)], *phones)
            h = layer([clip(each, 0, 65536) for each in h], m["hidden"], m["hidden_bias"])
            y = layer([clip(each, 0, 65536) for each in h], m["output"], m["output_bias"])
            row = []
            for k in range(d):
                mean = (y[k] + v[-1][k] * m["carry"][k] // 4096) * m["gains"][d][k] // 4096 + 128
                scale = clip((y[most + k] + m["log_gains"][d][k]) // 32 + 36, 0, 51)
                s = self.symbol("code", scale, mean // 16 % 16)
                near = clip(mean // 256, -127, 127) + s - 15
                row.append(self.uniform(255) - 127 if s == 31 else near)
            rows.append(row)
            values = [clip(c * m["steps"][d][k] // 16, -65536, 65536) for k, c in enumerate(row)]
            v.append(values + [0] * (most - d))
        return rows if any(depths) else []
