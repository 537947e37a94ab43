"""Use a fitted model in an application: on a live stream, during a night's recording, or exported.

``OnlineDecoder`` turns a stream of samples into commands, ``OnlineStager`` stages sleep epoch by
epoch, and ``export_program`` makes a torch program that runs without riemattn.
"""

from riemattn.deployment.export import export_program
from riemattn.deployment.online import OnlineDecoder
from riemattn.deployment.stager import OnlineStager

__all__ = ["OnlineDecoder", "OnlineStager", "export_program"]
