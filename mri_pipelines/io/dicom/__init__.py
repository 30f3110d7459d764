"""DICOM: finding the series that a user means, and converting them by dcm2niix."""
