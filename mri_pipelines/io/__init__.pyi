from .acquisition.xps import read_xps as read_xps
from .acquisition.xps import write_xps as write_xps
from .dicom.conversion import convert_dicom as convert_dicom
