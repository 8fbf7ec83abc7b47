"""A small call of each operation, for the tests that all of them must pass."""

from functools import partial

from vlbr_torch import ops


def chain(operation, method):
    def run(emission, stay, advance, skip, initial, final, lengths):
        options = {"skip": skip, "initial": initial, "final": final, "method": method}
        return operation(emission, stay, advance, lengths, **options)

    return run, ["B T 5", *["B 5"] * 5]


def loop(operation, method):
    return partial(operation, method=method), ["B T 3 2", "3 2", "3 2", "3 3"]


def ergodic(operation, method):
    return partial(operation, method=method), ["B T 3", "3 3", "B 3"]


def hsmm(operation):
    def run(emission, duration, skip, initial, final, lengths):
        return operation(emission, duration, lengths, skip=skip, initial=initial, final=final)

    return run, ["B T 3", "B 3 8", *["B 3"] * 3]


def mlpg(method):
    return lambda m, v, lengths: ops.mlpg(m, v.abs() + 0.5, lengths, method=method), ["B T 6"] * 2


def mlsa(excitation, mcep, lengths):
    output = ops.mlsa(excitation.flatten(1), mcep / 4, hop=4, lengths=lengths, fft_size=32)
    return output.view(excitation.shape)


def excitation(f0, noise, lengths):
    return ops.excitation(f0 * 8 + 128, 4, lengths=lengths, noise=noise.flatten(1)).view(
        noise.shape
    )


def gaussian(x, mean, variance, lengths):
    return ops.gaussian_log_likelihood(x, mean, variance.abs() + 0.5, lengths)


def mixture(x, weight, mean, variance, lengths):
    return ops.mixture_log_likelihood(x, weight, mean, variance.abs() + 0.5, lengths)


#: For each operation, a function of tensors and then lengths, and the shapes of those tensors.
CASES = {
    "deltas": (ops.deltas, ["B T 2"]),
    "excitation": (excitation, ["B T", "B T 4"]),
    "gaussian_log_likelihood": (gaussian, ["B T 3", "4 3", "4 3"]),
    "mixture_log_likelihood": (mixture, ["B T 3", "4 2", "4 2 3", "4 2 3"]),
    "mel_cepstrum": (lambda frames, lengths: ops.mel_cepstrum(frames, 3), ["B T 32"]),
    "mlsa": (mlsa, ["B T 4", "B T 3"]),
    "hsmm_forward_backward": hsmm(ops.hsmm_forward_backward),
    "hsmm_viterbi": hsmm(ops.hsmm_viterbi),
    **{f"mlpg/{method}": mlpg(method) for method in ("sequential", "cyclic", None)},
    **{
        f"{operation.__name__}/{method}": kind(operation, method)
        for kind, operations in (
            (chain, (ops.forward_backward, ops.viterbi)),
            (loop, (ops.loop_forward_backward, ops.loop_viterbi)),
            (ergodic, (ops.ergodic_forward_backward, ops.ergodic_viterbi)),
        )
        for operation in operations
        for method in ("sequential", "chunked", None)
    },
}
NAMED = [name for name in CASES if not name.endswith("None")]
AUTOMATIC = [name for name in CASES if name.endswith("None") or "/" not in name]
FRAMES, SHORT = 19, 11


def prepare(name, draw, frames=FRAMES):
    """The operation, returning a tuple, and inputs for a batch of two."""
    function, shapes = CASES[name]
    sizes = [s.replace("B", "2").replace("T", str(frames)).split() for s in shapes]

    def run(*inputs):
        result = function(*inputs)
        return result if isinstance(result, tuple) else (result,)

    return run, [draw(*map(int, size)).requires_grad_() for size in sizes]


def loss(outputs):
    return sum(x.sin().sum() for x in outputs if x.is_floating_point())
