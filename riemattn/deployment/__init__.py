"""Use a fitted model outside an evaluation: without riemattn, or while a night is recorded."""

from riemattn.deployment.export import export_program
from riemattn.deployment.online import OnlineDecoder
from riemattn.deployment.stager import OnlineStager

__all__ = ["OnlineDecoder", "OnlineStager", "export_program"]
