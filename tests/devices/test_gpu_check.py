"""``make gpu-check`` passes a sound device, and names what a faulty one gets wrong."""

import re
import subprocess
import sys
from pathlib import Path

import torch

from benchmarks import gpu_check
from vlbr_torch import ops


def test_it_checks_every_operation():
    named = " ".join(check.name for check in gpu_check.operation_checks())
    assert set(re.findall(r"\w+", named)) >= set(ops.__all__)


def test_it_fails_what_differs_or_raises(gpu, monkeypatch, capsys):
    checks = [check for check in gpu_check.operation_checks() if "," in check.name]
    assert gpu_check.compare(checks, gpu.device) == 0
    fit = ops.fit_mel_cepstrum
    monkeypatch.setattr(ops, "fit_mel_cepstrum", lambda x, n: fit(x, n) * (1 if x.is_cpu else 1.01))
    monkeypatch.setattr(ops, "traceback", lambda pointers, last: last + torch.ones(2))
    assert gpu_check.compare(checks, gpu.device) == 2
    assert "| FAILED: add: expected all tensors on" in capsys.readouterr().out


def test_it_refuses_a_missing_device_in_one_line(capsys):
    assert gpu_check.main(["--device", "cuda:99"]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_it_needs_nothing_that_a_gpu_machine_may_lack():
    hidden = "pysptk", "av", "hmmlearn", "nnmnkwii", "pytest"
    script = f"import sys; sys.modules |= dict.fromkeys({hidden}); import benchmarks.gpu_check"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
