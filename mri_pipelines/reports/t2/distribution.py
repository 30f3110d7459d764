"""The T2 distribution's part of the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mri_pipelines import __version__
from mri_pipelines.io.images.chunks import ChunkedImage
from mri_pipelines.io.images.voxel_values import values_at
from mri_pipelines.reports import citations
from mri_pipelines.reports.figures import COLOURS, example_voxels, plot_grid
from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Picture, Section, Table, faint_note, status_table, summary_table
from mri_pipelines.reports.t2.parts import FittedScan, Images, ReportPart, myelin_map
from mri_pipelines.reports.t2.pulses import echo_model_sentences, pulse_sections
from mri_pipelines.t2.checks import judge_echoes, judge_fitted, judge_myelin_support
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.echo_model.pulse_options import is_selective
from mri_pipelines.t2.methods.distribution.checks import judge_windows
from mri_pipelines.t2.methods.distribution.options import LuminalOptions, T2MapOptions, T2PartOptions, luminal_windows

_EXAMPLE_CENTILES = (10, 50, 90)
_REFERENCES = (citations.MYELIN_WATER, citations.STIMULATED_ECHOES, citations.DECAES)


def report_part(scan: FittedScan, images: Images) -> ReportPart:
    """Judge and describe the fractions, the mean distribution, the pulses and the quality of the fit."""
    options, distribution = T2MapOptions.from_settings(scan.settings), images["distribution"]
    judge_echoes(scan.sample)
    judge_fitted("t2", scan.sample, scan.maps["status"])
    headline, methods, main_maps = None, _methods(scan, options), []
    pictures = [_picture(scan, "density", "density (signal units)", "The sum of the distribution.", colours="gray")]
    if scan.is_prostate:
        windows = {
            "luminal water": luminal_windows(
                LuminalOptions.from_settings(scan.settings), options.t2_range
            ).tissue_window
        }
    else:
        parts = T2PartOptions.from_settings(scan.settings)
        judge_myelin_support(scan.sample)
        judge_windows(values_at(distribution, scan.sample.voxels), options.t2_times, parts, scan.sample)
        windows = {"myelin water": parts.myelin_window, "tissue water": parts.tissue_window}
        headline, methods = _myelin_section(scan, options, parts), f"{methods} {_window_methods(options, parts)}"
        tissue_t2 = MainMap("tissue water T2 (ms)", 1000 * scan.maps["tissue_t2"])
        main_maps = [myelin_map(scan.maps["myelin_fraction"]), tissue_t2]
        pictures = [*_other_parts(scan), *pictures]
    angles = "The flip angle, which should vary smoothly."
    if is_selective(options):
        angles = "The flip angle at the slice's centre. Angles equally far above and below 180° fit nearly alike."
    quality: list[Picture | Table] = [
        _picture(scan, "flip_angle", "refocusing angle (°)", angles, colours="cividis"),
        _picture(scan, "snr", "signal-to-noise ratio", "The largest echo over the residuals' spread.", colours="magma"),
        *_example_fits(scan, distribution, options),
        status_table({"T2 fit": scan.maps["status"]}),
    ]
    return ReportPart(
        headline,
        methods,
        main_maps,
        details=[
            Section("T2 distribution", items=[_mean_distribution(scan, distribution, windows), *pictures], folded=True),
            *pulse_sections(options, scan.estimate),
            Section("Quality of the fit", items=quality, folded=True),
        ],
        references=[*_REFERENCES, *filter(None, [citations.WEIGHT_RULES.get(options.reg)])],
    )


def _picture(scan: FittedScan, name: str, label: str, caption: str, scale: float = 1, **style: Any) -> Picture:
    return Picture.of(scan.mosaic.draw(scale * scan.maps[name], label, **style), caption)


def _myelin_section(scan: FittedScan, options: T2MapOptions, parts: T2PartOptions) -> Section:
    maps = scan.maps
    summary = {
        "myelin water fraction (%)": maps["myelin_fraction"],
        "tissue water fraction (%)": maps["tissue_fraction"],
        "myelin water T2 (ms)": 1000 * maps["myelin_t2"],
        "tissue water T2 (ms)": 1000 * maps["tissue_t2"],
        "refocusing angle (°)": maps["flip_angle"],
        "signal-to-noise ratio": maps["snr"],
    }
    text = f"{_bias_note(scan, options, parts)} {faint_note(scan.fitted, scan.tissue)}"
    return Section("Myelin water", text.strip(), [summary_table(summary, scan.tissue)])


def _other_parts(scan: FittedScan) -> list[Picture]:
    return [
        _picture(
            scan, "tissue_fraction", "tissue water fraction (%)", "Intra- and extracellular water.", limits=(0, 100)
        ),
        _picture(
            scan, "myelin_t2", "myelin water T2 (ms)", "Geometric mean T2 of myelin water, if there is any.", 1000
        ),
    ]


def _bias_note(scan: FittedScan, options: T2MapOptions, parts: T2PartOptions) -> str:
    """Say how far regularisation has moved the fraction in this scan. It can be by half, and no residual shows it."""
    sample, (start, end) = scan.sample, parts.myelin_window
    if options.reg == "none" or sample.is_too_small:
        return ""
    ours = sample.values_of(scan.maps["myelin_fraction"])[sample.fit.voxels]
    distribution = sample.visible(sample.fit, options.t2_range[0])
    is_myelin = (start <= sample.t2_times) & (sample.t2_times <= end)
    plain = 100 * distribution[:, is_myelin].sum(axis=1) / distribution.sum(axis=1)
    both = np.isfinite(ours)
    if not both.any():
        return ""
    return (
        "Regularisation trades the fraction's noise for a bias, which grows with the scan's noise: in a sample of the "
        f"tissue this map averages {ours[both].mean():.1f}%, and unregularised NNLS {plain[both].mean():.1f}%. "
        "Compare only scans of like signal-to-noise ratio."
    )


def _mean_distribution(
    scan: FittedScan, distribution: ChunkedImage, windows: Mapping[str, tuple[float, float]]
) -> Picture:
    tissue, times = scan.tissue, 1000 * np.array(distribution.metadata["T2Times"])
    weights = np.where(tissue, 100 / max(tissue.sum(), 1) / np.where(tissue, scan.maps["density"], 1), 0)
    figure, ((plot,),) = plot_grid(wide=True, height=3.2, fitted=False)
    plot.semilogx(times, distribution.weighted_sums(weights), "k.-")
    for (name, window), colour in zip(windows.items(), (COLOURS[1], COLOURS[0]), strict=False):
        low, high = np.clip(np.multiply(1000, window), times[0], times[-1])
        plot.axvspan(low, high, color=colour, alpha=0.2, linewidth=0, label=f"{name}, {low:.4g} to {high:.4g} ms")
    plot.set(xlabel="T2 (ms)", ylabel="share of the signal (%)", xlim=times[[0, -1]], ylim=(0, None))
    plot.xaxis.set_major_formatter("{x:g}")
    plot.legend(frameon=False)
    return Picture.of(figure, "The mean of the normalised distributions, with the windows.", wide=True)


def _example_fits(scan: FittedScan, distribution: ChunkedImage, options: T2MapOptions) -> list[Picture]:
    name, label, unit = "myelin_fraction", "myelin fraction", "myelin {:.1f}%"
    if scan.is_prostate:
        name, label, unit = "mean_t2", "mean T2", "mean T2 {:.3f} s"
    voxels = example_voxels(scan.maps[name], scan.tissue, _EXAMPLE_CENTILES)
    if not voxels:
        return []
    times = 1000 * np.array(distribution.metadata["EchoTimes"])
    figure, axes = plot_grid(
        2, len(voxels), wide=True, height=4.2, fitted=False, sharex=True, sharey="row", height_ratios=(2.5, 1)
    )
    for voxel, (top, bottom) in zip(voxels, axes.T, strict=True):
        signal = scan.echoes.voxel(voxel)
        basis = np.abs(signed_basis(len(signal), float(scan.maps["flip_angle"][voxel]), options.t2_times, options))
        curve, scale = basis @ distribution.voxel(voxel), 100 / signal.max()
        top.plot(times, scale * signal, ".", label="measured")
        top.plot(times, scale * curve, label="fitted")
        top.set_title(f"voxel {voxel}: {unit.format(scan.maps[name][voxel])}", size=10)
        bottom.axhline(0, color="0.7", linewidth=1)
        bottom.plot(times, scale * (signal - curve), ".-", linewidth=0.6)
        bottom.set_xlabel("echo time (ms)")
    axes[0, 0].set_ylabel("% of the largest echo")
    axes[1, 0].set_ylabel("residual (%)")
    axes[0, -1].legend(frameon=False)
    caption = f"Fits at the 10th, 50th and 90th centile of the {label}. Residuals should look like noise."
    return [Picture.of(figure, caption, wide=True)]


def _methods(scan: FittedScan, options: T2MapOptions) -> str:
    penalty = "the weight of an l1 penalty" if options.reg_norm == "l1" else "the Tikhonov weight"
    weight = {
        "none": "without regularisation",
        "lcurve": "with a Tikhonov weight at the corner of the L-curve [4]",
        "gcv": "with a Tikhonov weight chosen by generalised cross-validation [4]",
        "chi2": f"with {penalty} that raises the misfit by a factor of {options.chi2_factor}",
        "mdp": f"with {penalty} from the discrepancy principle [4] at a noise level of {options.noise_level}",
        "reginska": "with a Tikhonov weight chosen by Regińska's rule [4]",
    }[options.reg]
    times = 1000 * options.times_of(scan.echoes.n_volumes)
    echoes = f"{len(times)} echoes, {1000 * options.te:.5g} ms apart"
    if options.spin_echo_times:
        echoes = f"{len(times)} single spin echoes from {times[0]:.5g} to {times[-1]:.5g} ms"
    elif options.dropped_echoes:
        echoes += f" from {times[0]:.5g} ms on"
    model = echo_model_sentences(options, given_b1="b1_unit" in scan.settings, estimated=bool(scan.estimate))
    return (
        f"T2 distributions were fitted to {echoes}, with mri-pipelines {__version__}, following "
        f"{'the legacy mode of ' * options.legacy}DECAES [3]. "
        f"{'The Rician noise floor was subtracted. ' * options.rician}"
        f"Non-negative least squares was solved on {options.n_t2} log-spaced T2 values from "
        f"{_span(options.t2_range, options)}, {weight}. {model}"
    )


def _window_methods(options: T2MapOptions, parts: T2PartOptions) -> str:
    soft = f", the upper limit softened over ±{1000 * parts.sigmoid:g} ms" if parts.sigmoid else ""
    return (
        f"The myelin water fraction [1] is the share of the distribution from {_span(parts.myelin_window, options)}"
        f"{soft}; intra- and extracellular water is that from {_span(parts.tissue_window, options)}."
    )


def _span(window: tuple[float, float], options: T2MapOptions) -> str:
    return "{:.4g} to {:.4g} ms".format(*(1000 * np.clip(window, *options.t2_range)))
