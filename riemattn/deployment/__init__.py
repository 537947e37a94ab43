"""Use a fitted model outside an evaluation: without riemattn, or while a night is recorded."""

from riemattn.deployment.export import export_program
from riemattn.deployment.stager import OnlineStager

__all__ = ["OnlineStager", "export_program"]
