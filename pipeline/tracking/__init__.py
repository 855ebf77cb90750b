"""The MLflow mirror of a results root. Importing this package does not import MLflow."""

from pipeline.tracking.background import mirroring

__all__ = ["mirroring"]
