"""The gradient solver's stage: the model's transfer functions train on the cross-spectra that the closed form solves.

The closed form only judges the result, and is a start if that was asked for.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdenoise.errors import Note
from torchdenoise.fitting.candidates import DEFAULT, NOTHING, support_of
from torchdenoise.fitting.latency import HARM, untemplated_warnings
from torchdenoise.fitting.models import model_with, put_filters
from torchdenoise.fitting.report import FitReport
from torchdenoise.fitting.selection import MARGIN
from torchdenoise.fitting.sensor_drift import SlowData
from torchdenoise.fitting.untrained import give_unmixing
from torchdenoise.fitting.validation import TargetChoice
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import log_ratios
from torchdenoise.solvers.causal_taps import LongSpectra
from torchdenoise.solvers.closed_form import response_of
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.solvers.tap_problems import TapProblem
from torchdenoise.spectral.cross_spectra import residual_power
from torchdenoise.spectral.framing import delay_phase, ratio
from torchdenoise.spectral.solve import RANK_TOLERANCE
from torchdenoise.spectral.wiener import Support

if TYPE_CHECKING:
    from torchdenoise.training.data import Goal
    from torchdenoise.training.spectra import Group

# In the log of the noise power: how far from the closed form a training may end.
CONVERGED = 0.02


def train_on_spectra(report: FitReport, options: FitOptions) -> tuple[Denoiser, FitReport]:
    """Return the trained model, and the report with how its training went."""
    from torchdenoise.training.running import train
    from torchdenoise.training.spectra import HELD_OUT, NoiseSpectra

    spectra, targets = replace(report.measured.spectra, options=options), report.choice.targets
    support, size = support_of(spectra, report.measured.length), spectra.framing.length
    closed_forms = [chosen.spectral for chosen in targets]
    starts = closed_forms if options.trainer.start == "analytic" else [own.zeroed() for own in closed_forms]
    names, scale = spectra.windows.source.target_names, spectra.windows.target_scale
    model = model_with(report.choice.sensors, starts, names, scale, support.future, size)
    give_unmixing(model, report.pulses)
    data = NoiseSpectra(_groups(spectra, closed_forms), spectra.framing, options.ridge)
    task, training = train(model, data, options.without_learned_features)

    with torch.no_grad():
        taps = model.transfer_layer.taps()
        judge = _two_sided if options.latency is None else _causal
        judged = [judge(spectra, row, closed_forms[row], taps[row], support, task.goal) for row in spectra.targets]
        slow = SlowData.of(spectra, report.choice.sensors) if options.is_validated else None
        filters = [slow.with_checked_gains(row, own, support) if slow else own for row, (own, _) in enumerate(judged)]
        choices = [_chosen(before, own, options) for before, own in zip(targets, filters, strict=True)]
        put_filters(model, [own.fitted for own in choices], size)
        references = {
            "closed_form": data.figures_of(task.goal, [group.closed_form for group in data.groups]),
            "raw": data.figures_of(task.goal, [0 * group.closed_form for group in data.groups]),
        }
    gap, steps = max(gap for _, gap in judged), [entry["step"] for entry in task.history]
    warnings = _shortfalls(names, choices, gap, options)
    summary = training.summary | references | {"gap": gap, "converged": not warnings}
    summary["refit_from"] = next((step for step in steps if step >= HELD_OUT * steps[-1]), None)
    if any(own.taken == NOTHING for own in choices):
        summary["finish"] = "replaced"
    if options.latency is not None:
        warnings += untemplated_warnings(filters, [own.two_sided or own for own in closed_forms], options)
    training = replace(training, summary=summary, warnings=warnings)
    return model, replace(report, choice=replace(report.choice, targets=choices), training=training)


def _groups(spectra: Spectra, closed_forms: list[Filter]) -> list[Group]:
    """Gather the targets that share their cross-spectra."""
    from torchdenoise.training.spectra import Group

    size, groups = spectra.framing.length, []
    responses = torch.stack([own.support.response(own.taps, size) for own in closed_forms])
    if spectra.options.latency is not None:
        for row, own in enumerate(closed_forms):
            folds = LongSpectra.of(spectra, row, own.two_sided or own).measured
            groups.append(Group([row], folds, 0 * own.delays, RANK_TOLERANCE[torch.float64], responses[[row]]))
        return groups
    for problem in {id(own.problem): own.problem for own in closed_forms}.values():
        assert problem is not None
        rows = [row for row, own in enumerate(closed_forms) if own.problem is problem]
        folds = problem.folds.targets([closed_forms[row].row for row in rows])
        groups.append(
            Group(rows, folds, problem.delays, problem.tolerance, responses[rows] * delay_phase(-problem.delays, size))
        )
    return groups


def _two_sided(
    spectra: Spectra, row: int, closed_form: Filter, taps: Tensor, support: Support, goal: Goal
) -> tuple[Filter, float]:
    """Return the trained filter, and the log of the power that it leaves at least beyond the closed form."""
    problem, size = closed_form.problem, spectra.framing.length
    assert problem is not None
    total = problem.folds.targets([closed_form.row]).total()
    response = support.response(taps, size) * delay_phase(-problem.delays, size)
    left = residual_power(total, response[None])[0] / total.windows
    # On new data the closed form is expected to leave its residual, and no filter to leave less than it does here.
    expected = closed_form.residual
    gap = max(float(ratio(left.sum(), expected.sum()).clamp(min=1).log()), float(log_ratios(left, expected).mean()))
    # The spectra show only the bins. Between them the filter needs the same taper as the closed form.
    response = response_of(response[None], problem.auto, problem.delays, size, spectra.options)[0]
    taps = support.taps(response, size)
    return replace(closed_form, taps=taps, future=support.future, residual=expected.maximum(left)), gap


def _causal(
    spectra: Spectra, row: int, closed_form: Filter, taps: Tensor, support: Support, goal: Goal
) -> tuple[Filter, float]:
    """As ``_two_sided``. The loss has no closed form here, so the gap is what a reweighted solve would gain."""
    from torchdenoise.training.spectra import spectral_loss

    long = LongSpectra.of(spectra, row, closed_form.two_sided or closed_form)
    problem = TapProblem(long.folds.total(), support, spectra.framing.length)

    def loss(residual: Tensor) -> Tensor:
        return spectral_loss(goal, residual[None], problem.raw[None], spectra.framing)

    gap = problem.possible_gain(loss, taps)
    taps = problem.within_limit(taps, goal.rms_limit, torch.zeros_like(taps))
    residual = problem.residual(taps)
    fitted = replace(closed_form, taps=taps, future=support.future, weight=problem.weight_of(loss, residual))
    return replace(fitted, residual=closed_form.raw * ratio(residual, problem.raw)), gap


def _chosen(before: TargetChoice, trained: Filter, options: FitOptions) -> TargetChoice:
    """Nothing is subtracted where held-out samples have shown that these spectra lead to harm."""
    scores = before.scores
    is_misled = before.fitted.problem is None or options.latency is not None
    does_harm = scores is not None and is_misled and (scores.of(DEFAULT) >= MARGIN or DEFAULT in scores.height_changes)
    does_harm |= options.is_validated and options.latency is None and trained.expected_loss > HARM
    if before.taken == NOTHING or does_harm:
        return replace(before, taken=NOTHING, fitted=trained.zeroed(), has_failed_training=before.taken != NOTHING)
    is_spectral = before.fitted.problem is not None and before.fitted.taps is before.spectral.taps
    return replace(before, taken=before.taken if is_spectral else DEFAULT, fitted=trained)


def _shortfalls(names: list[str], choices: list[TargetChoice], gap: float, options: FitOptions) -> list[Note]:
    warnings = []
    if gap >= CONVERGED:
        mend = "Leave trainer.learning_rate unset" if options.trainer.learning_rate else "Raise trainer.max_epochs"
        warnings.append(
            Note(
                "training-short",
                f"Training stopped short: the noise is at least {10 / math.log(10) * gap:.2g} dB above what these "
                f"weights could reach. {mend}, or use solver='analytic'.",
                decibels=10 / math.log(10) * gap,
            )
        )
    for name, own in zip(names, choices, strict=True):
        # With a latency, the training gives up the RMS that these scores measure.
        if own.scores is None or own.taken == NOTHING or options.latency is not None:
            continue
        best = min(set(own.scores.terms) - set(own.scores.height_changes), key=own.scores.of)
        excess, error = own.scores.excess(own.taken, best)
        if excess - error > HARM:
            warnings.append(
                Note(
                    "training-short",
                    f"The cross-spectra of {name!r} lead to {math.expm1(excess / 2):.0%} more held-out noise than the "
                    f"candidate {best!r} leaves, and the gradient solver trains on those. Use solver='analytic'.",
                    name,
                    excess=math.expm1(excess / 2),
                )
            )
    return warnings
