"""The declarations of the models, and what the pipeline makes of them."""

import pkgutil

import numpy as np
import pytest

from mri_pipelines import diffusion
from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.options import describe
from mri_pipelines.reports.diffusion.models.base import ModelReport
from mri_pipelines.workflows.diffusion import selection
from mri_pipelines.workflows.diffusion.models import MODELS
from mri_pipelines.workflows.diffusion.models.base import Model
from mri_pipelines.workflows.diffusion.options import DIFFUSION_OPTIONS, DiffusionWorkflowOptions
from mri_pipelines.xps import Xps

XPS = diffusion.phantom((2, 2, 1)).xps


@pytest.mark.parametrize("part", DIFFUSION_OPTIONS)
def test_models_agree_on_every_option_that_they_share(part):
    whole = describe(DiffusionWorkflowOptions)
    assert {name: whole[name] for name in describe(part)} == describe(part)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_each_model_has_its_part_of_the_report(model):
    assert issubclass(pkgutil.resolve_name(model.report), ModelReport)


class Unsuited(Model):
    name, title = "hydi", "Unsuited"

    def __init__(self, is_tried):
        self.is_tried = is_tried

    def by_default(self, xps, options):
        return self.is_tried

    def check(self, xps, options):
        raise InputError("It needs more.")

    def connect(self, fits):
        return {}


def test_a_model_is_passed_over_or_skipped_aloud_or_refused(monkeypatch, recwarn):
    monkeypatch.setattr(selection, "MODELS", (MODELS[0], Unsuited(is_tried=False)))
    assert selection.chosen_models(XPS, DiffusionWorkflowOptions()) == [MODELS[0]] and not recwarn
    with pytest.raises(InputError, match="It needs more"):
        selection.chosen_models(XPS, DiffusionWorkflowOptions(models=["hydi"]))
    monkeypatch.setattr(selection, "MODELS", (MODELS[0], Unsuited(is_tried=True)))
    with pytest.warns(InputWarning, match="Unsuited was skipped. It needs more"):
        assert selection.chosen_models(XPS, DiffusionWorkflowOptions()) == [MODELS[0]]


@pytest.mark.filterwarnings("ignore::mri_pipelines.InputWarning")
@pytest.mark.parametrize(
    ("shells", "skipped"),
    [({1000: 30}, {"hydi"}), ({300: 3, 1000: 30}, set()), ({100: 4, 1400: 4, 2000: 11}, {"misfit"})],
)
def test_a_model_that_would_rest_on_assumptions_has_to_be_named(shells, skipped):
    bvals = np.r_[0, np.repeat(list(shells), list(shells.values()))]
    xps = Xps.from_gradients(bvals, np.vstack([np.zeros(3), *map(hemisphere, shells.values())]))
    for models, left_out in (((), skipped), (("hydi", "misfit"), set())):
        chosen = selection.chosen_models(xps, DiffusionWorkflowOptions(models=models))
        assert {"hydi", "misfit"} - {model.name for model in chosen} == left_out
