"""Paired differences, the settings that tell runs apart, and the recordings that they share."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.compare import common_test
from vlbr_torch.evaluation.paired import Column, PairedTable
from vlbr_torch.evaluation.runs import FinishedRun, differing_settings


def test_a_paired_interval_is_students_and_finds_what_the_means_hide():
    generator = np.random.default_rng(0)
    first = generator.normal(6, 1, 200)
    second = first + generator.normal(0.05, 0.1, 200)
    values = {"a": {"x": first.tolist()}, r"$\b|": {"x": second.tolist()}}
    table = PairedTable("run", values, {"x": Column("X")})
    _, low, high = table.difference(r"$\b|", "x")
    assert (low, high) == pytest.approx(
        stats.ttest_rel(second, first).confidence_interval(), abs=2e-3
    )
    assert low > 0 and table.mean("a", "x").high > table.mean(r"$\b|", "x").mean
    assert r"| $\b\| − a |" in table.markdown() and table.plot("svg").startswith(b"<?xml")


def test_each_setting_that_differs_is_one_column():
    def config(name, context, target, **options):
        context = {"name": context, "factors": [context]}
        stage = {"_target_": f"stages.{target}", "context": context} | options
        return FinishedRun(Path(), {"name": name, "stage": stage, "context": context}, None, [])

    runs = {
        "a": config("a", "baseline", "hsmm", prior=1, kinds=["x"]),
        "b": config("b", "proposed", "hsmm", prior=2, kinds=["x"]),
        "c": config("c", "proposed", "network", steps=9),
    }
    columns = {key: list(cells.values()) for key, cells in differing_settings(runs).items()}
    assert columns == {
        "context": ["baseline", "proposed", "proposed"],
        "stage": ["hsmm", "hsmm", "network"],
        "stage.prior": [1, 2, ""],
    }


def test_runs_are_tested_only_on_what_none_has_trained_on(caplog):
    tests = {"a": [("one", "1"), ("two", "2")], "b": [("copy", "2"), ("three", "3")]}
    assert common_test(tests) == [("two", "2")] and "only 1 of up to 2" in caplog.text
    with pytest.raises(VlbrError, match="no test recording is common"):
        common_test(tests | {"c": [("one", "1")]})
    with pytest.raises(VlbrError, match=r"c: its test\.jsonl lists nothing"):
        common_test(tests | {"c": []})
