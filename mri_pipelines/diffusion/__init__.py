"""Diffusion models and their moments: the tensor, HYDI-DSI, MiSFIT, AMURA, QTI and the gamma fit.

Results are in millimetres and seconds, and directions are in the frame of the gradient table.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
