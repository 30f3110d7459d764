"""What the report of the diffusion pipeline shows."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.models.misfit.options import ShellOptions
from mri_pipelines.diffusion.moment_types import INDICES, parse_moment
from mri_pipelines.diffusion.scheme import b_values, checked_scheme, count_directions
from mri_pipelines.diffusion.shells import group_shells
from mri_pipelines.io.images.chunks import ChunkedImage
from mri_pipelines.reports.diffusion.citations import methods
from mri_pipelines.reports.diffusion.figures import GlyphPatch, propagator_figure, scheme_figure
from mri_pipelines.reports.figures import Mosaic, example_voxels
from mri_pipelines.reports.page import Picture, Report, Section, Table, faint_note, status_table, summary_table
from mri_pipelines.voxels import Status, brighter_values
from mri_pipelines.xps import Xps

_TITLES = {"dti": "DTI", "hydi": "HYDI-DSI", "misfit": "MiSFIT"}
_EXAMPLE_CENTILES = (10, 50, 95)
_MOST_SHELLS_LISTED = 12
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "^")


class DiffusionResults:
    """A scan (``dwi``) and its results, named as ``hydi_rtop``, with how they were made. Maps are read when drawn."""

    def __init__(self, images: Mapping[str, ChunkedImage], xps: Xps, settings: Mapping[str, Any]) -> None:
        self.images, self.xps, self.settings = images, xps, settings
        self.options = ShellOptions.from_settings(settings)
        self.scheme = checked_scheme(xps, self.options, "The report")
        #: Those that were fitted after the tensor.
        self.models = [model for model in ("hydi", "misfit") if f"{model}_status" in images]
        self.fitted = self.volume("dti_status") == Status.FITTED
        self.tissue = self._tissue()
        self.mosaic = Mosaic(images["dwi"].grid, self.tissue)

    def volume(self, name: str, index: int = 0) -> NDArray[Any]:
        """Return one volume, (x, y, z), of an image."""
        return next(itertools.islice(self.images[name].volumes(), index, None))

    def picture(self, values: NDArray[Any], label: str, caption: str, **style: Any) -> Picture:
        """Draw a map."""
        return Picture.of(self.mosaic.draw(values, label, **style), caption, wide=style.get("wide", False))

    def _tissue(self) -> NDArray[np.bool_]:
        """Return the fitted voxels with real signal. Without a mask, noise in the air would fill every picture."""
        if not (self.images["dwi"].layout.labels.all() and self.scheme.baselines):
            return np.asarray(self.fitted)
        baseline = np.where(self.fitted, self.volume("dwi", self.scheme.baselines[0][0]), 0)
        return np.asarray(baseline > 0.15 * np.median(brighter_values(baseline).clip(min=0)))


def diffusion_report(results: DiffusionResults) -> Report:
    """Describe the page."""
    sections = [_tensor(results), _moments(results), _microstructure(results), _examples(results), _quality(results)]
    text, references = methods(results.models, results.images, results.scheme, results.settings)
    return Report("Diffusion", [_acquisition(results), *filter(None, sections)], text, references)


def _acquisition(results: DiffusionResults) -> Section:
    scheme, b = results.scheme, b_values(results.xps, "The report")
    shells = group_shells(scheme.b, results.options.shell_gap)
    caption = "Each volume's b, and the directions on an equal-area map of the hemisphere, which they should cover."
    items: list[Picture | Table] = [Picture.of(scheme_figure(b, scheme), caption, wide=True)]
    if len(shells) <= _MOST_SHELLS_LISTED:
        groups = [(scheme.b[shell.members], count_directions(scheme.directions[shell.members])) for shell in shells]
        rows = [[round(each.mean()), f"{each.min():.0f} to {each.max():.0f}", len(each), n] for each, n in groups]
        items.append(Table(["shell b (s/mm²)", "range", "volumes", "distinct directions"], rows))
    text = (
        f"{len(scheme.b)} weighted volumes, and {scheme.volumes - len(scheme.b)} baselines at b ≤ "
        f"{results.options.b0_threshold:g} s/mm²."
    )
    return Section("Acquisition", text, items)


def _tensor(results: DiffusionResults) -> Section:
    colours = np.stack(list(results.images["dti_colour_fa"].volumes()), axis=-1)
    fa, md = results.volume("dti_fa"), 1000 * results.volume("dti_md")
    caption = "Colour FA: red is left-right, green back-front and blue foot-head."
    items: list[Picture | Table] = [
        results.picture(colours / 0.8, "colour FA", caption, wide=True),
        results.picture(fa, "FA", "Fractional anisotropy.", colours="gray", limits=(0, 1)),
        results.picture(md, "MD (µm²/ms)", "Mean diffusivity.", colours="gray", limits=(0, 3)),
        summary_table({"fractional anisotropy": fa, "mean diffusivity (µm²/ms)": md}, results.tissue),
    ]
    return Section("Tensor", faint_note(results.fitted, results.tissue), items)


def _moments(results: DiffusionResults) -> Section | None:
    if not results.models:
        return None
    pictures, tables = [], []
    for name in INDICES:
        moment = parse_moment(name)
        label = f"{name.upper()} ({moment.unit.translate(_SUPERSCRIPTS)})"
        maps = {_TITLES[model]: results.volume(f"{model}_{name}") for model in results.models}
        for title, volume in maps.items():
            values = volume[results.tissue & np.isfinite(volume)]
            limits = (0, float(np.percentile(values, 97)) if values.size else 1)
            pictures.append(results.picture(volume, label, f"{title}: {moment.meaning}.", limits=limits))
        tables.append(summary_table({f"{title} {label}": volume for title, volume in maps.items()}, results.tissue))
    time = results.images[f"{results.models[0]}_rtop"].metadata["DiffusionTime"]
    text = f"At a diffusion time of {1000 * time:.4g} ms."
    if len(results.models) > 1:
        text += " Scales differ: HYDI-DSI stops at its bandwidth, while MiSFIT extends its model to every q."
    return Section("Moments", text, [*pictures, Table(tables[0].header, [row for each in tables for row in each.rows])])


def _microstructure(results: DiffusionResults) -> Section | None:
    if "misfit" not in results.models:
        return None
    maps = {
        "λ∥ (µm²/ms)": (1000 * results.volume("misfit_parallel"), "Diffusivity along the fibres.", 3),
        "λ⊥ (µm²/ms)": (1000 * results.volume("misfit_perpendicular"), "Diffusivity across the fibres.", 1.5),
    }
    if results.settings["free_water"]:
        maps["free water fraction"] = (1 - results.volume("misfit_fraction"), "Free water.", 1)
    pictures = [results.picture(values, label, text, limits=(0, top)) for label, (values, text, top) in maps.items()]
    table = summary_table({label: values for label, (values, _, _) in maps.items()}, results.tissue)
    return Section("MiSFIT's fibre response", items=[*pictures, table])


def _examples(results: DiffusionResults) -> Section | None:
    if not (results.models and results.tissue.any()):
        return None
    images, fa, items = results.images, np.where(results.tissue, results.volume("dti_fa"), 0), []
    # With FA capped, crossings count as much as single bundles.
    patch = GlyphPatch(images["dwi"].grid, np.minimum(fa, 0.4))
    for model in results.models:
        kind = "diffusion ODFs, less their minimum," if model == "hydi" else "fibre ODFs, where positive,"
        figure = patch.draw(images[f"{model}_odf"], results.tissue, above_minimum=model == "hydi")
        items.append(Picture.of(figure, f"{_TITLES[model]}'s {kind} from voxel {tuple(patch.corner.tolist())} on."))
    if "hydi" in results.models:
        fitted = results.tissue & (results.volume("hydi_status") == Status.FITTED)
        if voxels := example_voxels(fa, fitted, _EXAMPLE_CENTILES):
            titles = [f"voxel {voxel}: FA {fa[voxel]:.2f}" for voxel in voxels]
            figure = propagator_figure(images["hydi_eap"], images["hydi_bandwidths"], voxels, titles)
            caption = "Sections through HYDI-DSI's propagator (mm⁻³) at the 10th, 50th and 95th centile of FA."
            items.append(Picture.of(figure, caption, wide=True))
    text = "Glyphs should follow the bundles. If they run across them, an axis of the gradient table is flipped."
    return Section("Orientations and propagators", text, items)


def _quality(results: DiffusionResults) -> Section:
    items: list[Picture | Table] = []
    for model in results.models:
        counts = results.volume("hydi_samples_used") if model == "hydi" else len(results.scheme.b)
        errors = 100 * np.sqrt(results.volume(f"{model}_residual") / np.maximum(counts, 1))
        caption = f"{_TITLES[model]}'s root mean square residual, which should be near the noise."
        items.append(results.picture(errors, "residual (% of baseline)", caption, colours="magma"))
    items.append(
        status_table({_TITLES[model]: results.volume(f"{model}_status") for model in ("dti", *results.models)})
    )
    return Section("Quality of the fits", items=items)
