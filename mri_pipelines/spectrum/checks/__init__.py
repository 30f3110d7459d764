"""The checks by which a run judges its acquisition, its volumes and its fit."""
