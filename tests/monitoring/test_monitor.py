import dataclasses
import html
import re
import time
from pathlib import Path

import pytest
import torch
from problems import KNOWN
from rigs import Rig, assert_same
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

from minimax_torch import TensorBoardMonitor, evaluate, plot_convergence

pytestmark = pytest.mark.filterwarnings("ignore:The model has collapsed")


def test_logs_everything_once_per_step_and_changes_nothing():
    rig, unwatched = Rig(), Rig()
    data = rig.inputs, rig.labels
    with TensorBoardMonitor(rig.optimizer, "log", model=rig.model, data=data, evaluate_every=3):
        rig.train(6)
    unwatched.train(6)
    assert_same(rig.snapshot(), unwatched.snapshot())
    events = EventAccumulator("log").Reload()
    names = [
        f"{kind}/{name}"
        for kind in ("violation", "multiplier", "penalty")
        for name in ("classes", "budget", "reach")
    ]
    for name in ("loss", "inner_steps", "residual/x", "residual/y", *names):
        assert [event.step for event in events.Scalars(name)] == [1, 2, 3, 4, 5, 6]
        assert events.Scalars(name)[-1].value == pytest.approx(rig.optimizer.metrics[name])
    assert [event.step for event in events.Scalars("accuracy/robust")] == [1, 3, 6]


def test_watches_and_plots_a_solve():
    optimizer, closure, *_ = KNOWN["coupled"].build()
    with TensorBoardMonitor(optimizer, "log"):
        result = optimizer.solve(closure)
    events = EventAccumulator("log").Reload()
    assert events.Scalars("residual/stationarity_x")[-1].value <= 1e-6
    assert events.Scalars("multiplier/d")[-1].value == pytest.approx(2, abs=1e-4)
    assert len(plot_convergence(result, "plot.png").axes[1].lines) >= 4
    assert Path("plot.png").stat().st_size > 10_000


def test_warns_when_robustness_collapses():
    rig = Rig()
    result = evaluate(rig.model, (rig.inputs, rig.labels), rig.attack, steps=1)
    with TensorBoardMonitor(rig.optimizer, "log") as monitor:
        monitor.log_evaluation(dataclasses.replace(result, robust_accuracy=0.7))
        with pytest.warns(RuntimeWarning, match="collapsed from 70.0% to 5.0%"):
            monitor.log_evaluation(dataclasses.replace(result, robust_accuracy=0.05))


def test_class_names_stay_text():
    names = ["<b>a</b> *b* `c`", "[d](e) _f_ &lt;\n\n# g"]
    rig = Rig()
    result = evaluate(rig.model, (rig.inputs, rig.labels), rig.attack, steps=1)
    labels = torch.arange(len(result.labels)) % 2
    with TensorBoardMonitor(rig.optimizer, "log", classes=names) as monitor:
        monitor.log_evaluation(dataclasses.replace(result, labels=labels))
    (event,) = EventAccumulator("log").Reload().Tensors("examples/labels/text_summary")
    shown = markdown_to_safe_html(event.tensor_proto.string_val[0])
    assert re.findall("<.*?>", shown) == ["<p>", "</p>"]
    assert html.unescape(shown[3:-4]) == ", ".join(names * 4)


@pytest.mark.parametrize("built_first", [False, True])
def test_a_resume_hides_only_the_steps_that_were_lost(built_first):
    rig = Rig(coupled=False)
    with TensorBoardMonitor(rig.optimizer, "log"):
        rig.train(2)
        saved = rig.optimizer.state_dict()
        rig.train(3)
    rig = Rig(coupled=False)
    if not built_first:
        rig.optimizer.load_state_dict(saved)
    time.sleep(1.1)  # event files sort by the second
    with TensorBoardMonitor(rig.optimizer, "log"):
        if built_first:
            rig.optimizer.load_state_dict(saved)
        rig.train(1)
    events = plugin_event_accumulator.EventAccumulator("log").Reload().Tensors("loss")
    assert [event.step for event in events] == [1, 2, 3]
