"""A user's program, written for release 0.1. It runs in an unpacked ``files.tar.xz``, and prints numbers as JSON.

Never edit it to suit a later release. ``printed.json`` is what 0.1 printed.
"""

import json
from pathlib import Path

import nibabel as nb
import numpy as np

from mri_pipelines import InputError, diffusion, interfaces, io, spectrum, t2, voxels, xps
from mri_pipelines.execution import RunOptions, run_workflow
from mri_pipelines.workflows import Destination, ScanSize, init_t2_wf

OUT = Path("derivatives/sub-01").absolute()
numbers = {}


def load(path):
    return np.asarray(nb.load(path).dataobj)


def note(name, values):
    """Keep the mean of the values that are not zero or NaN."""
    values = np.asarray(load(values) if isinstance(values, str | Path) else values, float)
    numbers[name] = float(np.nanmean(values[values != 0]))


def stored(pattern):
    (path,) = OUT.glob(f"*/*{pattern}")
    return str(path)


def t2_arrays():
    head = t2.phantom((12, 14, 1), n_echoes=32)
    options = t2.T2MapOptions(te=head.te, reg="chi2", t2_range=(0.008, 2.0))
    fit = t2.t2map(head.signal, options, mask=head.mask, threads=1)
    parts = t2.t2part(fit.distribution, options.t2_range, t2.T2PartOptions(myelin_window=(0.008, 0.04)), mask=head.mask)
    note("t2 myelin fraction", parts.myelin_fraction)
    note("t2 flip angle", fit.flip_angle)
    note("t2 voxels fitted", [np.sum(fit.status == voxels.Status.FITTED)])
    note("t2 posterior", t2.posterior(head.signal, t2.PosteriorOptions(te=head.te), mask=head.mask).mean)
    basis = t2.epg_basis(32, 150.0, options)
    _, mu, _ = t2.nnls_chi2(basis, t2.epg_curve(32, 150.0, head.te, 0.07), 1.02)
    note("t2 mu", [mu])
    try:
        t2.T2MapOptions(te=10)
    except InputError:
        note("t2 refusals", [1])


def diffusion_arrays():
    scan = diffusion.phantom((8, 8, 1), snr=1000)
    tissue = scan.mask & (scan.tissues > 1)
    acquisition = xps.Xps.from_gradients(scan.xps.bvals, scan.xps.bvecs, 1.0, scale_b=True)
    note("tensor fa", diffusion.dti(scan.dwi, acquisition, diffusion.DtiOptions(), mask=tissue).fa)
    micro = diffusion.misfit(scan.dwi, acquisition, mask=tissue)
    odf = diffusion.misfit_odf(scan.dwi, acquisition, micro, mask=tissue).odf
    timed = diffusion.MicroMomentOptions(diffusion_time=0.05)
    note("misfit rtop", diffusion.micro_indices(micro, odf, timed, mask=tissue).rtop)
    own = diffusion.Microstructure(parallel=micro.parallel, perpendicular=micro.perpendicular)
    note("misfit moment", diffusion.micro_moment(own, odf, "Pf", 4, timed, mask=tissue))
    propagator = diffusion.hydi_dsi(scan.dwi, acquisition, diffusion.HydiOptions(diffusion_time=0.05), mask=tissue)
    note("hydi rtop", diffusion.eap_indices(propagator, mask=tissue).rtop)
    note("powder average", xps.powder_average(scan.dwi, acquisition).signal)


def spectrum_arrays():
    acquisition = io.read_xps("cord_xps.mat")
    axes = spectrum.make_axes(acquisition, ["D=0.03..6um2/ms:8", "T2=15..1000ms:8"])
    dictionary = spectrum.make_dictionary(acquisition, axes, spectrum.DictionaryOptions())
    data = load("cord.nii.gz")
    fit = spectrum.estimate(
        data, dictionary, spectrum.SpectrumOptions(smoothing=0.1), mask=load("cord_mask.nii.gz") > 0
    )
    note("spectrum cost", [fit.cost])


def steps_on_stored_images():
    """Each takes its options from the images that release 0.1 wrote."""
    note("stored distribution", interfaces.T2Part(in_file=stored("desc-dist_T2map.nii.gz")).run().outputs.tissue_t2)
    hydi = {f"{name}_file": stored(f"hydi_param-{name}_dwimap.nii.gz") for name in ("bandwidths", "frame")}
    eap = stored("hydi_param-eap_dwimap.nii.gz")
    moments = interfaces.EapMoments(in_file=eap, bandwidths_file=hydi["bandwidths_file"], moments=["Pf:4"]).run()
    note("stored propagator's msd", moments.outputs.msd)
    note("stored propagator's moment", moments.outputs.moment_files[0])
    note("stored propagator's odf", np.abs(load(interfaces.EapOdf(in_file=eap, **hydi).run().outputs.odf)))
    signal = interfaces.EapSignal(in_file=eap, xps_file="fibres_xps.mat", **hydi).run()
    note("stored propagator's signal", signal.outputs.prediction)
    micro = {f"{name}_file": stored(f"misfit_param-{name}_dwimap.nii.gz") for name in ("parallel", "perpendicular")}
    odf = stored("misfit_param-odf_dwimap.nii.gz")
    moments = interfaces.MicroMoments(in_file=odf, xps_file="fibres_xps.mat", **micro).run()
    note("stored diffusivities' rtap", moments.outputs.rtap)
    refitted = interfaces.MisfitOdf(in_file="study/sub-01/dwi/sub-01_dwi.nii.gz", xps_file="fibres_xps.mat", **micro)
    note("stored diffusivities' odf", np.abs(load(refitted.run().outputs.odf)))
    note("stored odf", np.abs(load(interfaces.ConvertOdf(in_file=odf, odf_format="mrtrix").run().outputs.odf)))
    (spectra,), (components,) = Path("cord").glob("*_spectrum.nii.gz"), Path("cord").glob("*components*.mat")
    maps = interfaces.ComponentMaps(in_file=spectra, components_file=components).run().outputs
    for name, path in zip(maps.names, maps.fractions, strict=True):
        note(f"stored spectra's {name}", path)


def workflow():
    images = sorted(map(str, Path("study/sub-01/anat").absolute().glob("*.nii.gz")))
    graph = init_t2_wf(t2map=t2.T2MapOptions(te=0.01), size=ScanSize(168, 168, 16), destination=Destination("new", "a"))
    graph.inputs.inputnode.in_files = images
    written = run_workflow(graph, RunOptions(plugin="Linear", nprocs=1, quiet=True), beside="new")
    numbers["files"] = sorted(path.name for path in written)
    note("workflow", "new/a_MWFmap.nii.gz")


for part in (t2_arrays, diffusion_arrays, spectrum_arrays, steps_on_stored_images, workflow):
    part()
print(json.dumps(numbers, indent=2))
