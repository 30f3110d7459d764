"""Writing DICOM series, classic and enhanced, whose every free text names the patient."""

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid

PATIENT = "Quixote"
PRIVATE = (PATIENT, "19470929", "20240229", "134501", "13:45")
_NAMING = ("PatientName", "PatientID", "PatientComments", "ImageComments", "InstitutionName", "StudyDescription")
_NAMING += ("StationName", "DeviceSerialNumber", "ProtocolName", "AccessionNumber", "PerformedProcedureStepDescription")
#: DICOM's axes are left, posterior and superior.
TO_RAS = np.diag([-1.0, -1, 1])


def dataset(**elements):
    made = Dataset()
    made.update(elements)
    return made


def numbers(values):
    return [round(float(value), 6) for value in values]


def save_dicom(
    folder, values, *, number=3, times=None, table=None, axes=np.eye(3), enhanced=False, study="1.2.3", part="M"
):
    """Write (x, y, z, volumes) values, with each volume's echo time (s) or its row of x, y, z (RAS) and b."""
    folder.mkdir(parents=True, exist_ok=True)
    values, axes = np.rint(values).astype("<u2"), TO_RAS @ axes
    common = dict.fromkeys(_NAMING, PATIENT) | {"PatientBirthDate": PRIVATE[1], "StudyDate": PRIVATE[2]}
    common |= {"AcquisitionTime": PRIVATE[3], "StudyTime": PRIVATE[3], "StudyInstanceUID": study, "Modality": "MR"}
    common |= {"SeriesInstanceUID": f"{study}.{number}", "SeriesNumber": number, "SeriesDescription": f"scan {number}"}
    common |= {"Manufacturer": "Philips", "ImageType": ["ORIGINAL", "PRIMARY", part, "ND"], "PatientPosition": "HFS"}
    common |= {"MRAcquisitionType": "3D", "ScanningSequence": "SE", "Rows": values.shape[1], "Columns": values.shape[0]}
    common |= {"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0, "SamplesPerPixel": 1}
    common |= {"PhotometricInterpretation": "MONOCHROME2"}
    frames = []
    for volume, z in np.ndindex(values.shape[:1:-1]):
        diffusion = {}
        if table is not None:
            *vector, b = table[volume]
            diffusion = {"DiffusionBValue": float(b), "DiffusionGradientOrientation": numbers(TO_RAS @ vector)}
        groups = {
            "PlanePositionSequence": {"ImagePositionPatient": numbers(axes[:, 2] * 4 * z)},
            "PlaneOrientationSequence": {"ImageOrientationPatient": numbers(axes[:, :2].T.ravel())},
            "PixelMeasuresSequence": {"PixelSpacing": [2, 2], "SliceThickness": 4, "SpacingBetweenSlices": 4},
            "MRDiffusionSequence": diffusion,
        }
        te = 80.0 if times is None else round(1000 * times[volume], 4)
        frames.append((groups, te, z + 1, volume + 1, values[:, :, z, volume].tobytes("F")))
    files = [_enhanced(frames)] if enhanced else [_classic(*frame, echoes=times is not None) for frame in frames]
    paths = [folder / f"{PATIENT}_{number}{part}_{place}" for place in range(1, len(files) + 1)]
    for place, (path, elements) in enumerate(zip(paths, files, strict=True), 1):
        file = dataset(**common, **elements, InstanceNumber=place, SOPInstanceUID=generate_uid())
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.save_as(path, enforce_file_format=True)
    return paths


def _classic(groups, te, z, volume, pixels, *, echoes):
    elements = {name: value for group in groups.values() for name, value in group.items()}
    elements |= {"EchoTime": te, "EchoNumbers": volume if echoes else 1, "RepetitionTime": 3000}
    return elements | {"SOPClassUID": MRImageStorage, "PixelData": pixels}


def _enhanced(frames):
    indices = [
        dataset(DimensionIndexPointer=tag, FunctionalGroupPointer=0x00209111)
        for tag in (0x00209056, 0x00209057, 0x00209128)
    ]
    each = []
    for groups, te, z, volume, _ in frames:
        content = {
            "StackID": "1",
            "InStackPositionNumber": z,
            "TemporalPositionIndex": volume,
            "DimensionIndexValues": [1, z, volume],
        }
        groups = groups | {"MREchoSequence": {"EffectiveEchoTime": te}, "FrameContentSequence": content}
        each.append(dataset(**{name: [dataset(**group)] for name, group in groups.items() if group}))
    timing = dataset(MRTimingAndRelatedParametersSequence=[dataset(RepetitionTime=3000)])
    elements = {"SOPClassUID": EnhancedMRImageStorage, "NumberOfFrames": len(frames), "DimensionIndexSequence": indices}
    elements |= {"SharedFunctionalGroupsSequence": [timing], "PerFrameFunctionalGroupsSequence": each}
    return elements | {"PixelData": b"".join(frame[-1] for frame in frames)}
