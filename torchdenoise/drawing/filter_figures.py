"""Charts of a fitted filter."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchdenoise.cleaning.diagnostics import branch_responses
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import COLOURS, Looks, density_label, method_look, series_look
from torchdenoise.drawing.traces import (
    FREQUENCY,
    HIDDEN,
    Spec,
    axis,
    band,
    is_band,
    log_axis,
    positive_or_nan,
    style,
    trace,
)
from torchdenoise.spectral.cross_spectra import auto_spectra
from torchdenoise.spectral.framing import ratio

# More error bands than the second number hide each other, so the rest start switched off.
MOST_LINES, SWITCHED_ON = 16, 4
# Below this coherence a phase is mostly noise.
COHERENT = 0.3
COHERENCE = axis("Multiple coherence", limits=(0, 1.02))
PHASE = axis("Phase of H [deg]", limits=(-185, 185))


def _strength(model: FittedModel, row: int) -> np.ndarray:
    """Of each feature: its share of the target's amplitude spectrum, in the mean over the bins."""
    power = model.transfer_layer.response[row].detach().abs().square()
    if model.diagnostics_current:
        power = ratio(power * auto_spectra(model.statistics.packed_xx), model.statistics.raw[row])
    return np.asarray(power.sqrt().mean(-1).cpu().numpy())


def _transfer_panels(model: FittedModel, row: int, unit: str) -> list[Spec]:
    """Without errors where the weights have changed since they were measured."""
    f, h, is_measured = model.frequencies[1:], model.transfer[row, :, 1:], model.diagnostics_current
    error = model.transfer_error[row, :, 1:] if is_measured else np.zeros(h.shape)
    coherent = model.coherence[row, 1:] > COHERENT if is_measured else np.zeros(len(f), dtype=bool)
    ranked = np.argsort(-_strength(model, row))
    shown, sizes, phases = np.sort(ranked[:MOST_LINES]), [], []
    for number, index in enumerate(shown):
        look = series_look(model.feature_names[index], number) | ({} if index in ranked[:SWITCHED_ON] else HIDDEN)
        size = np.abs(h[index])
        sizes.append(trace(f, positive_or_nan(size), look))
        sizes += band(f, positive_or_nan(size), error[index], look) if is_measured else []
        clear = size > 3 * error[index]
        # Sensors that repeat each other are each uncertain, though together they are not.
        for bins, opacity in ((clear, 1.0), (~clear & coherent & (size > 0), 0.15)):
            phases.append(trace(f[bins], np.degrees(np.angle(h[index, bins])), look | {"opacity": opacity}, "dots"))
    peaks = np.abs(h[: len(model.input_names)]).max(-1)
    least = 1e-4 * peaks[peaks > 0].min(initial=np.abs(h).max())
    return [
        panel(FREQUENCY, log_axis(f"|H| [{unit} / sensor unit]", np.abs(h[shown]), least=least), sizes),
        panel(FREQUENCY, PHASE, phases),
    ]


def all_switched_on(figure: Spec) -> Spec:
    """Return a figure for a fixed picture. What was switched off is drawn without its error band."""
    shown = [own for own in figure["data"] if own["visible"] is True or not is_band(own)]
    return figure | {"data": [own | {"visible": True} for own in shown]}


def transfer(model: FittedModel, row: int, unit: str) -> Spec:
    return subplots([[one] for one in _transfer_panels(model, row, unit)], shared_x=True, heights=(1.3, 0.9))


def by_solver(models: Mapping[str, FittedModel], unit: str) -> list[Spec]:
    """Overlay each method's transfer function of the sensor that is the strongest in the first one."""
    first = next(iter(models.values()))
    sensor = first.input_names[int(_strength(first, 0)[: len(first.input_names)].argmax())]
    sizes, phases = [], []
    for name, model in models.items():
        if sensor in model.input_names:
            f, h = model.frequencies[1:], model.transfer[0, model.input_names.index(sensor), 1:]
            sizes.append(trace(f, positive_or_nan(np.abs(h)), method_look(name)))
            shown = (h != 0) & (model.coherence[0, 1:] > COHERENT)
            phases.append(trace(f[shown], np.degrees(np.angle(h[shown])), method_look(name), "dots"))
    size_axis = log_axis(f"|H| [{unit} / sensor unit]", *(curve["y"] for curve in sizes))
    return [panel(FREQUENCY, size_axis, sizes, sensor), panel(FREQUENCY, PHASE, phases, sensor)]


def whole_filter(model: FittedModel, unit: str) -> Spec:
    """Of a model's first target: the noise that it expects to leave, its transfer functions, and the coherence."""
    panels, f = _transfer_panels(model, 0, unit), model.frequencies
    if model.diagnostics_current:
        scale = model.framing.density_scale * float(model.target_scale[0]) ** 2
        after = style("cleaned, as expected", COLOURS["mixing-gradient"], zorder=3)
        noise = [
            trace(f[2:], positive_or_nan(np.sqrt(scale * power[0].cpu().numpy())[2:]), look)
            for power, look in ((model.statistics.raw, method_look("raw")), (model.statistics.residual, after))
        ]
        panels.insert(0, panel(FREQUENCY, log_axis(density_label(unit), noise[0]["y"]), noise, model.target_names[0]))
        panels.append(panel(FREQUENCY, COHERENCE, [trace(f[1:], model.coherence[0, 1:], after)]))
    return subplots([[one] for one in panels], shared_x=True)


def coherence(models: Mapping[str, FittedModel], looks: Looks) -> Spec:
    shares, conditions, known = [], [], dict[tuple[str, ...], np.ndarray]()
    for name, model in models.items():
        # It belongs to the features, which two solvers share.
        if (key := tuple(model.feature_names)) not in known:
            known[key] = model.condition_number[1:].clip(max=1e7)
        shares.append(trace(model.frequencies[1:], model.coherence[0, 1:], looks[name]))
        conditions.append(trace(model.frequencies[1:], known[key], looks[name]))
    below = panel(FREQUENCY, log_axis("Condition number", *known.values()), conditions)
    return subplots([[panel(FREQUENCY, COHERENCE, shares)], [below]], shared_x=True)


def branches(model: FittedModel) -> Spec:
    share = axis("Share of the motion [peak = 1]", log=True, limits=(1e-3, 2))
    looks = [series_look(name, index) for index, name in enumerate(model.input_names)]
    rows = [
        [
            panel(
                FREQUENCY,
                share,
                [trace(branch.frequencies[1:], own[1:], look) for own, look in zip(np.abs(motion), looks, strict=True)],
                f"Branch {number}: {summary}",
            )
            for motion, summary in zip(branch.responses, branch.summaries, strict=True)
        ]
        for number, branch in enumerate(branch_responses(model))
    ]
    return subplots(rows, shared_x=True)
