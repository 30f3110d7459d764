"""What is judged of results that an earlier run has left."""

from mri_pipelines.checks import Check

UNCHECKED = Check(
    name="release-unchecked",
    measure="the number of checks that have judged these maps",
    limit=1,
    fails_below=True,
    cause="Release 0.1 made them. It had no checks, and some of its results have since been corrected.",
    remedy="Run the participant level again.",
)

OUTDATED = Check(
    name="results-outdated",
    measure="the number of the scan's files that have changed since these maps were made",
    limit=0,
    cause="The participant level then refused the scan or failed on it, so these maps are of its earlier files.",
    remedy="Mend what the participant's page says, and run the participant level again.",
)
