"""The MLflow mirror of a results root."""
