"""One T2 a voxel."""

from typing import TYPE_CHECKING

from mri_pipelines.t2.methods.single_t2.options import SingleT2Options
from mri_pipelines.workflows.t2.methods.declaration import T2Method

if TYPE_CHECKING:
    from mri_pipelines.workflows.t2.wiring import MethodResults, Wiring

_TABLE_BYTES = 24 * 183 * 500  # for each echo: the table of angles and T2, and its making


def _connect(wiring: "Wiring", options: SingleT2Options) -> "MethodResults":
    from mri_pipelines.interfaces.t2.single_t2 import SingleT2Map

    interface, table_bytes = SingleT2Map.from_options(options), _TABLE_BYTES * wiring.size.volumes
    fit = wiring.fit_echoes(interface, "single_t2", wiring.voxels, voxel_bytes=50, extra_bytes=table_bytes)
    return wiring.voxels.results(fit)


METHOD = T2Method(
    name="single_t2",
    title="the single T2",
    switch="also map one T2 a voxel, which is all that a short train can support",
    options=(SingleT2Options,),
    connect=_connect,
    drawn=("t2", "flip_angle", "residual", "status"),
    report_bytes=20,
)
