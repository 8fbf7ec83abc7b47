"""Every public computation, in each of PyTorch's modes, gives what it gives in none."""

import contextlib
import inspect
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.calls import seeded_encoder
from tests.golden.write import MODELS
from tests.ops import cases
from tests.tolerances import assert_same_speech, assert_same_sum
from vlbr_torch import Codec, change_tempo, emphasize, ops, shift_pitch, vocode
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.ops.modes import eager_fp32, full_precision

LENGTHS = torch.tensor([cases.FRAMES, cases.SHORT])
GMM = Path(__file__).parent / "release" / "models" / "gmm"
GENERATIONS = ("general-2", "general-1")


def operation(name, speech):
    run, inputs = cases.prepare(name, torch.randn)
    return lambda *inputs: run(*inputs, LENGTHS), inputs


def streamed_search(speech):
    def run(*inputs):
        last, pointers = ops.loop_search(*inputs, LENGTHS)
        return last, ops.traceback(pointers, last.flatten(1).argmax(1), LENGTHS)

    return run, [
        torch.randn(2, cases.FRAMES, 3, 2),
        torch.randn(3, 2),
        torch.randn(3, 2),
        torch.randn(3, 3),
    ]


def fitted_spectrum(speech):
    def run(power):
        return ops.fit_mel_cepstrum(power, 3), ops.log_spectrum_matrix(3, 0.42, 17)

    return run, [torch.randn(5, 17).exp().requires_grad_()]


def vocoder(mixed, speech):
    def run(mcep, f0, noise=None):
        return (vocode(Features(mcep, f0, noise, 80)),)

    f0 = torch.tensor([0, 0, 110.0, 120, 125, 0])
    inputs = [torch.randn(6, 25) / 10, f0, -torch.randn(6, 5).abs()][: 2 + mixed]
    return run, [x.requires_grad_() for x in inputs]


def analysis(analyzer, speech):
    def run(waveform):
        features = analyzer(waveform)
        return [x for x in (features.mcep, features.f0, features.aperiodicity) if x is not None]

    return run, [speech[16000:19200].clone().requires_grad_(analyzer.backend == "torch")]


def with_codec(use, model, speech, **options):
    """The first call loads the model, so later calls meet what was made in the first one's mode."""
    loaded = []

    def run(waveform):
        if not loaded:
            loaded.append(Codec.load(model, **options))
        return use(loaded[0], waveform)

    return run, [speech[16000:21760].clone().requires_grad_(use is relaxed)]


def numbers(data):
    return torch.tensor(list(data))


def coded(codec, waveform):
    data = codec.encode(waveform, 16000)
    return numbers(data), codec.decode(data)


def in_stages(codec, waveform):
    message = codec.analyze(waveform, 22050)
    message = emphasize(shift_pitch(change_tempo(message, 0.9), 2), 0, 0.3)
    (heard,) = codec.recognizer.recognize([codec.analyzer(waveform)])
    (generated,) = codec.synthesizer.generate([codec.unpack(codec.pack(message))])
    blocks = codec.decode_blocks(codec.encode_blocks(waveform.split(4000)))
    return numbers(heard.phones), generated.mcep, *blocks


def live(codec, waveform):
    encoder, decoder = seeded_encoder(codec), codec.decoder()
    packets = encoder.push(waveform) + encoder.flush()
    return numbers(b"".join(packets)), *map(decoder.push, packets), decoder.flush()


def relaxed(codec, waveform):
    features = codec.synthesizer.trajectories(codec.relax(waveform, 16000))
    return features.mcep, features.f0, features.aperiodicity, vocode(features)


def spoken(codec, waveform):
    return (codec.synthesize(codec.compose("Go *on*.")),)


#: Each entry takes a recording, and gives a function that returns tensors, and its arguments.
TABLE = {
    **{name: partial(operation, name) for name in cases.NAMED},
    "loop_search,traceback": streamed_search,
    "fit_mel_cepstrum,log_spectrum_matrix": fitted_spectrum,
    "vocode/plain": partial(vocoder, False),
    "vocode/mixed": partial(vocoder, True),
    "Analyzer/mcep": partial(analysis, Analyzer()),
    "Analyzer/adaptive": partial(analysis, Analyzer(160, 39, "adaptive", 21)),
    "Analyzer/pysptk": partial(analysis, Analyzer(backend="pysptk")),
    **{f"Codec/{model}": partial(with_codec, coded, model) for model in MODELS},
    "Codec/gmm": partial(with_codec, in_stages, GMM),
    "Codec/hsmm": partial(with_codec, spoken, "slt", synthesizer="hsmm"),
    **{f"Codec/stages/{model}": partial(with_codec, in_stages, model) for model in GENERATIONS},
    **{f"Codec/live/{model}": partial(with_codec, live, model) for model in GENERATIONS},
    **{f"Codec.relax/{model}": partial(with_codec, relaxed, model) for model in GENERATIONS},
}


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def compiled(function, fullgraph=False):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager", fullgraph=fullgraph)


#: Each takes a function, and gives one that runs it in the mode.
MODES = {
    "inference_mode": torch.inference_mode(),
    "float16": torch.autocast("cpu", torch.float16),
    "bfloat16": torch.autocast("cpu", torch.bfloat16),
    "float64": default_dtype(torch.float64),
    "compile": compiled,
}


def forget_cached_tensors():
    """So that the mode under test is the first to ask for them. Dictionaries hold none."""
    for name, module in list(sys.modules.items()):
        if name.startswith("vlbr_torch.") and not name.startswith("vlbr_torch.phonetics"):
            for value in filter(callable, list(vars(module).values())):
                cached = inspect.unwrap(value, stop=lambda each: hasattr(each, "cache_clear"))
                if hasattr(cached, "cache_clear") and cached.__module__ == name:
                    cached.cache_clear()


def with_gradients(function, inputs):
    outputs, wanted = function(*inputs), [x for x in inputs if x.requires_grad]
    return outputs, torch.autograd.grad(cases.loss(outputs), wanted) if wanted else ()


@cache
def in_no_mode(name, speech):
    torch.manual_seed(0)
    return with_gradients(*TABLE[name](speech))


def pairs():
    """Compiling is slow, so it takes one of the entries that differ only after their slash."""
    first = {name.partition("/")[0]: name for name in reversed(TABLE)}.values()
    return [(name, mode) for name in TABLE for mode in MODES if mode != "compile" or name in first]


@pytest.mark.parametrize(("name", "mode"), pairs())
def test_a_mode_changes_no_result_then_or_afterwards(name, mode, speech):
    expected = in_no_mode(name, speech)
    forget_cached_tensors()
    torch.manual_seed(0)
    function, inputs = TABLE[name](speech)
    if mode == "inference_mode" and name.startswith("Codec.relax"):
        # Attention adds in another order when it keeps no gradient, which moves F0's last bit.
        *parameters, waveform = MODES[mode](function)(*inputs)
        assert_close(parameters, expected[0][:-1])
        assert_same_speech(waveform, expected[0][-1])
    elif mode == "inference_mode":
        assert_close(MODES[mode](function)(*inputs), expected[0])
    elif mode == "compile":
        is_one_graph = not name.startswith(("Analyzer", "Codec"))
        outputs, gradients = with_gradients(compiled(function, is_one_graph), inputs)
        assert_close(outputs, expected[0])
        same = assert_same_sum if name.startswith("Codec.relax") else assert_close
        for gradient, wanted in zip(gradients, expected[1], strict=True):
            same(gradient, wanted)
    else:
        assert_close(with_gradients(MODES[mode](function), inputs), expected)
    if any(x.requires_grad for x in inputs):
        assert_close(with_gradients(function, inputs), expected)


def test_the_table_has_every_operation():
    assert {each for name in TABLE for each in name.split("/")[0].split(",")} >= set(ops.__all__)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", [name for name in TABLE if name.startswith(("voc", "Ana"))])
def test_half_precision_is_widened(name, dtype, speech):
    function, inputs = TABLE[name](speech)
    halves = [x.to(dtype) for x in inputs]
    assert_close(function(*halves), function(*(x.float() for x in halves)))


@pytest.mark.parametrize("synthesizer", ["generator", "hsmm"])
def test_a_model_loaded_in_inference_mode_can_be_trained(synthesizer, speech):
    with torch.inference_mode():
        codec = Codec.load("bdl", synthesizer=synthesizer)
        message = codec.analyze(speech[16000:22400], 16000)
        codec.synthesize(message)
    weights = codec.synthesizer.state_dict(keep_vars=True).values()
    weights = [x.requires_grad_() for x in weights if x.is_floating_point()]
    vocode(codec.synthesizer.generate([message])[0]).square().mean().backward()
    assert any(x.grad is not None and x.grad.any() for x in weights)


def test_a_live_call_may_change_its_mode_with_every_chunk(speech):
    def call(modes):
        codec, heard = Codec.load(), []
        encoder, decoder = seeded_encoder(codec), codec.decoder()
        for mode, chunk in zip(modes, speech.split(5120), strict=False):
            heard += map(mode(decoder.push), mode(encoder.push)(chunk))
        return heard

    modes = [MODES[name] for name in ("inference_mode", "inference_mode", "float64", "float16")]
    assert_close(call(modes), call([torch.no_grad()] * len(modes)), rtol=0, atol=0)


def test_a_compiled_operation_takes_more_lengths_than_the_compiler_would_recompile_for():
    function = compiled(ops.mlpg)
    for frames in range(1, 13):
        mean = torch.randn(frames % 3 + 1, frames, 3)
        assert_close(function(mean, torch.ones(3)), ops.mlpg(mean, torch.ones(3)))


def test_the_default_dtype_comes_back_after_threads_and_errors(speech):
    codec, piece = Codec.load(), speech[16000:19200]
    expected = codec.encode(piece, 16000)
    with default_dtype(torch.float64), ThreadPoolExecutor(3) as pool:
        assert set(pool.map(codec.encode, [piece] * 4, [16000] * 4)) == {expected}
        with pytest.raises(ValueError):
            codec.decode(b"")
        assert torch.get_default_dtype() == torch.float64


@pytest.mark.parametrize("shield", [eager_fp32, full_precision])
def test_tf32_is_off_inside_and_every_setting_comes_back(shield):
    settings = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.matmul

    def precisions():
        return [setting.fp32_precision for setting in settings]

    torch.set_float32_matmul_precision("medium")
    try:
        assert shield(precisions)() == ["ieee"] * 3
        with pytest.raises(ZeroDivisionError):
            shield(lambda: 1 / 0)()
        assert precisions() == ["tf32", "tf32", "bf16"]
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
